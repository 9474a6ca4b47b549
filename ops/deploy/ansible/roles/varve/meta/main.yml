galaxy_info:
  role_name: varve
  author: The Varve authors
  description: Installs Varve's roles as systemd units
  license: Apache-2.0
  min_ansible_version: "2.14"
dependencies: []
