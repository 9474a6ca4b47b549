# Nothing is restarted: a play that reached all safekeepers at once would stop every commit.
- name: Check the cluster's settings
  ansible.builtin.assert:
    quiet: true
    that: [varve_token is defined, varve_store is defined, varve_catalog is defined, varve_temporal is defined, varve_api | length > 0]
    fail_msg: Set varve_token, varve_store, varve_catalog and varve_temporal, and put a host in the group varve_controller

- name: Check the node's id
  ansible.builtin.assert:
    quiet: true
    that: varve_node_id | default(0) | int > 0
    fail_msg: Give this host a varve_node_id, a number from 1 that no other node of its role has ever had
  when: varve_roles | intersect(['pageserver', 'safekeeper', 'compute']) | length > 0

- name: Add the user
  ansible.builtin.user: {name: varve, system: true, home: /var/lib/varve, create_home: false, shell: /usr/sbin/nologin}
  when: not varve_root

- name: Install PostgreSQL
  ansible.builtin.package: {name: "{{ varve_compute_packages }}"}
  when: not varve_root and 'compute' in varve_roles

- name: Make the folders
  ansible.builtin.file: {path: "{{ varve_root }}{{ item }}", state: directory, mode: "0755"}
  loop: [/usr/bin, /etc/varve, /etc/systemd/system]

- name: Install the program
  ansible.builtin.copy: {src: "{{ varve_program }}", dest: "{{ varve_root }}/usr/bin/varve", mode: "0755"}
  when: varve_program | length > 0

- name: Write the settings
  ansible.builtin.template:
    src: "{{ 'varve' if item == 'varve' else 'role' }}.env.j2"
    dest: "{{ varve_root }}/etc/varve/{{ item }}.env"
    mode: "0600"
  diff: false # They hold secrets.
  loop: "{{ ['varve'] + varve_roles }}"

- name: Install the units
  ansible.builtin.copy: {src: "varve-{{ item }}.service", dest: "{{ varve_root }}/etc/systemd/system/", mode: "0644"}
  loop: "{{ varve_roles }}"

- name: Enable the units
  ansible.builtin.command:
    argv: [systemctl, "--root={{ varve_root or '/' }}", enable, "varve-{{ item }}.service"]
    creates: "{{ varve_root }}/etc/systemd/system/multi-user.target.wants/varve-{{ item }}.service"
  loop: "{{ varve_roles }}"

- name: Start the roles
  ansible.builtin.systemd: {name: "varve-{{ item }}", state: started, daemon_reload: true}
  loop: "{{ varve_roles }}"
  when: not varve_root
