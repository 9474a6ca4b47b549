# Restarts the pageservers one at a time, through the controller's REST API alone:
#
#     ansible-playbook -i inventory.yml rolling-restart.yml
#
# It needs varve_api (a URL, or a list of which it uses the first), varve_token, and a
# varve_node_id for each host. docs/restarts.md lists the other variables.
- name: Restart the pageservers in turn
  hosts: varve_pageserver
  serial: 1
  any_errors_fatal: true # A node that does not come back must be the only one that is down.
  gather_facts: false
  vars:
    control: "{{ ([varve_api] | flatten | first).rstrip('/') }}/control/v1"
    node: "{{ control }}/node/{{ varve_node_id | int }}"
    pause: "{{ varve_poll_seconds | default(2) | int }}"
    drain_polls: "{{ (varve_drain_timeout | default(300) | int) // (pause | int) + 1 }}"
    restart_polls: "{{ (varve_restart_timeout | default(300) | int) // (pause | int) + 1 }}"
    fill_polls: "{{ (varve_fill_timeout | default(300) | int) // (pause | int) + 1 }}"
    request_tries: 10
  module_defaults:
    ansible.builtin.uri:
      headers:
        Authorization: "Bearer {{ varve_token }}"
      ca_path: "{{ varve_api_ca | default(omit) }}"
      follow_redirects: none

  # Each request has no_log, for its arguments hold the token.
  tasks:
    - name: Look the pageserver up
      ansible.builtin.uri:
        url: "{{ node }}"
      delegate_to: localhost
      become: false
      no_log: true
      register: before
      until: before.status in [200, 401, 404]
      retries: "{{ request_tries }}"
      delay: "{{ pause }}"
      ignore_errors: true

    - name: Stop if the controller does not know it
      ansible.builtin.fail:
        msg: "{{ before.json.detail | default(before.msg) }}"
      when: before.status != 200

    - name: Start the drain
      ansible.builtin.uri:
        url: "{{ node }}/drain"
        method: PUT
        status_code: [202, 409] # The latter is a drain whose 202 was lost, or another's.
      delegate_to: localhost
      become: false
      no_log: true
      register: drain
      until: drain.status == 202 or drain.status == 409 and 'Drain' in drain.json.detail
      retries: "{{ request_tries }}"
      delay: "{{ pause }}"
      ignore_errors: true
      when: before.json.policy != 'PauseForRestart'

    - name: Wait for the drain
      ansible.builtin.uri:
        url: "{{ node }}"
      delegate_to: localhost
      become: false
      no_log: true
      register: drained
      until: drained.status == 200 and drained.json.policy != 'Draining'
      retries: "{{ drain_polls }}"
      delay: "{{ pause }}"
      ignore_errors: true

    - name: Warn of a restart that will stall reads
      ansible.builtin.debug:
        msg: "Pageserver {{ varve_node_id }} is not drained: {{ drain.json.detail | default('the drain was stopped, or has timed out') }}"
      when: drained.json.policy | default('') != 'PauseForRestart'

    - name: Restart the service
      ansible.builtin.systemd:
        name: varve-pageserver.service
        state: restarted
      become: true
      when: varve_restart_command is not defined

    - name: Run the restart command
      ansible.builtin.shell: "{{ varve_restart_command }}"
      changed_when: true
      when: varve_restart_command is defined

    # A command may return before the old process has stopped, and that one is ready too.
    - name: Wait until it has registered again
      ansible.builtin.uri:
        url: "{{ node }}"
      delegate_to: localhost
      become: false
      no_log: true
      register: back
      until: back.status == 200 and back.json.policy not in ['Draining', 'PauseForRestart']
      retries: "{{ restart_polls }}"
      delay: "{{ pause }}"

    - name: Wait until it is ready
      ansible.builtin.uri:
        url: "{{ before.json.api }}/readyz"
        headers: {}
      delegate_to: localhost
      become: false
      register: ready
      until: ready.status == 200
      retries: "{{ restart_polls }}"
      delay: "{{ pause }}"

    - name: Pause it again
      ansible.builtin.uri:
        url: "{{ node }}/policy"
        method: PUT
        body_format: json
        body: {policy: Pause}
      delegate_to: localhost
      become: false
      no_log: true
      register: paused
      until: paused.status == 200
      retries: "{{ request_tries }}"
      delay: "{{ pause }}"
      when: before.json.policy == 'Pause'

    - name: Fill it
      when: before.json.policy != 'Pause'
      delegate_to: localhost
      become: false
      block:
        - name: Start the fill
          ansible.builtin.uri:
            url: "{{ node }}/fill"
            method: PUT
            status_code: [202, 409]
          no_log: true
          register: fill
          until: fill.status in [202, 409]
          retries: "{{ request_tries }}"
          delay: "{{ pause }}"

        - name: Wait for the fill
          ansible.builtin.uri:
            url: "{{ node }}"
          no_log: true
          register: filled
          until: filled.status == 200 and filled.json.policy != 'Filling'
          retries: "{{ fill_polls }}"
          delay: "{{ pause }}"
      rescue:
        - name: Cancel the fill
          ansible.builtin.uri:
            url: "{{ node }}/fill"
            method: DELETE
            status_code: [200, 412] # The latter says that none is running.
          no_log: true
          register: cancelled
          until: cancelled.status in [200, 412]
          retries: "{{ request_tries }}"
          delay: "{{ pause }}"
          ignore_errors: true

        - name: Warn of a pageserver that is not filled
          ansible.builtin.debug:
            msg: "Pageserver {{ varve_node_id }} is not filled: {{ fill.json.detail | default('the fill has timed out') }}"

    # A fill can take back only what its node is a secondary of.
    - name: Even out the rest
      when: inventory_hostname == ansible_play_hosts_all | last
      delegate_to: localhost
      become: false
      no_log: true
      ignore_errors: true # The scheduled rebalance makes up for it.
      block:
        - name: Start a rebalance
          ansible.builtin.uri:
            url: "{{ control }}/rebalance"
            method: POST
            status_code: 202
          register: rebalance
          until: rebalance.status == 202
          retries: "{{ request_tries }}"
          delay: "{{ pause }}"

        - name: Wait for the rebalance
          ansible.builtin.uri:
            url: "{{ control }}/operation/{{ rebalance.json.id | urlencode }}?wait={{ pause }}s"
          register: rebalanced
          until: rebalanced.status == 200 and rebalanced.json.status != 'running'
          retries: "{{ fill_polls }}"
          delay: 1
          when: rebalance.status == 202
