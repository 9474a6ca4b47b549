# These have no default: varve_token, varve_store, varve_catalog and varve_temporal, and the
# varve_node_id of each host with a pageserver, a safekeeper or a compute agent.

# A host runs the roles whose groups it is in, such as varve_pageserver.
varve_roles: "{{ group_names | select('match', 'varve_') | map('regex_replace', '^varve_', '') | select('in', varve_ports) | list }}"

# The host's address on the cluster's private network. Roles listen on no other.
varve_address: "{{ ansible_host | default(inventory_hostname) }}"
varve_ports:
  controller: {api: 7480}
  worker: {api: 7485}
  pageserver: {api: 7490, data: 7491}
  safekeeper: {api: 7500, data: 7501}
  compute: {api: 7510, data: 6432}

varve_api: >-
  {%- set urls = [] -%}
  {%- for host in groups['varve_controller'] | default([]) -%}
  {%- set address = hostvars[host].varve_address | default(hostvars[host].ansible_host | default(host)) -%}
  {%- set _ = urls.append('http://%s:%s' | format(address, varve_ports.controller.api)) -%}
  {%- endfor -%}
  {{ urls }}

# More variables: for every role, such as AWS_REGION, and for single ones, such as
# {pageserver: {VARVE_MEMORY_BUDGET: 8GB}}.
varve_environment: {}
varve_role_environment: {}

# The path of bin/varve on the control machine. Leave it empty if the .deb is installed.
varve_program: ""
# For hosts with a compute agent.
varve_compute_packages: [postgresql-15, fuse3]

# A folder to install into, as for a machine image. Units are then enabled, but no user or
# package is added, and nothing is started.
varve_root: ""
