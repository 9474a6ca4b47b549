all:
  vars:
    # Keep the secrets in Ansible Vault.
    varve_token: "{{ vault_varve_token }}"
    varve_catalog: "postgres://varve:{{ vault_catalog_password | urlencode | replace('/', '%2F') }}@catalog.example.com/varve?sslmode=verify-full"
    varve_temporal: temporal.example.com:7233
    # The role works this out from the group, but rolling-restart.yml needs it:
    # varve_api: ["http://192.0.2.1:7480", "http://192.0.2.2:7480"]
    varve_store: s3://my-bucket/varve
    varve_environment:
      AWS_REGION: eu-west-1
    varve_role_environment:
      pageserver: {VARVE_MEMORY_BUDGET: 8GB}
  hosts:
    one: {ansible_host: 192.0.2.1, varve_node_id: 1}
    two: {ansible_host: 192.0.2.2, varve_node_id: 2}
    three: {ansible_host: 192.0.2.3, varve_node_id: 3}
  children:
    varve_controller: {hosts: {one: {}, two: {}}}
    varve_worker: {hosts: {one: {}, two: {}}}
    varve_pageserver: {hosts: {one: {}, two: {}, three: {}}}
    varve_safekeeper: {hosts: {one: {}, two: {}, three: {}}}
    varve_compute: {hosts: {one: {}}}
