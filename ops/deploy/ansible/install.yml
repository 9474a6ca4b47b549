# ansible-playbook -i inventory.yml install.yml
- name: Install Varve
  hosts: varve_controller:varve_worker:varve_pageserver:varve_safekeeper:varve_compute
  become: true
  gather_facts: false
  roles: [varve]
