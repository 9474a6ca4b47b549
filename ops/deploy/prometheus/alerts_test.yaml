# Run with `promtool test rules`. Each alert fires for a faulty series, but not for a sound one, nor at once.
rule_files: [alerts.yaml]
tests:
  - name: VarveProcessDown
    interval: 1m
    input_series:
      - {series: 'up{job="varve",instance="a"}', values: '0x30'}
      - {series: 'up{job="varve",instance="b"}', values: '1x30'}
      - {series: 'up{job="other",instance="c"}', values: '0x30'}
    alert_rule_test:
      - {alertname: VarveProcessDown, eval_time: 0m, exp_alerts: []}
      - alertname: VarveProcessDown
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: 'warning', job: 'varve', instance: 'a'}
            exp_annotations:
              summary: 'a does not answer'
              description: 'Run `varve status`, and start the process again.'
  - name: VarveNoLeadingController
    interval: 1m
    input_series:
      - {series: 'varve_controller_leader{instance="a"}', values: '0x30'}
      - {series: 'varve_controller_leader{instance="b"}', values: '0x30'}
    alert_rule_test:
      - {alertname: VarveNoLeadingController, eval_time: 0m, exp_alerts: []}
      - alertname: VarveNoLeadingController
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: 'critical'}
            exp_annotations:
              summary: 'No single controller leads'
              description: 'Nothing fails over until one does. Check the controllers and the catalog.'
  - name: VarveControlPlaneUnreachable
    interval: 1m
    input_series:
      - {series: 'varve_controller_reachable{service="catalog",instance="a"}', values: '0x30'}
      - {series: 'varve_controller_reachable{service="temporal",instance="a"}', values: '0x30'}
      - {series: 'varve_controller_reachable{service="temporal",instance="b"}', values: '1x30'}
    alert_rule_test:
      - {alertname: VarveControlPlaneUnreachable, eval_time: 0m, exp_alerts: []}
      - alertname: VarveControlPlaneUnreachable
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: 'critical', service: 'catalog'}
            exp_annotations:
              summary: 'No controller reaches the catalog'
              description: 'Running endpoints go on, but no operation can run. Start it again.'
  - name: VarveNodeOffline
    interval: 1m
    input_series:
      - {series: 'varve_controller_nodes{role="pageserver",availability="offline",policy="Active"}', values: '1x30'}
      - {series: 'varve_controller_nodes{role="compute",availability="active",policy="Active"}', values: '1x30'}
    alert_rule_test:
      - {alertname: VarveNodeOffline, eval_time: 0m, exp_alerts: []}
      - alertname: VarveNodeOffline
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: 'warning', role: 'pageserver'}
            exp_annotations:
              summary: 'A pageserver is offline'
              description: '`varve status` names it. Start it again, or decommission it.'
  - name: VarveSafekeeperQuorumAtRisk
    interval: 1m
    input_series:
      - {series: 'varve_controller_nodes{instance="a",role="safekeeper",availability="offline",policy="Active"}', values: '2x30'}
      - {series: 'varve_controller_nodes{instance="b",role="safekeeper",availability="offline",policy="Active"}', values: '1x30'}
    alert_rule_test:
      - {alertname: VarveSafekeeperQuorumAtRisk, eval_time: 0m, exp_alerts: []}
      - alertname: VarveSafekeeperQuorumAtRisk
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: 'critical'}
            exp_annotations:
              summary: 'More than one safekeeper is offline'
              description: 'A branch that has two of them cannot commit. Start one of them again.'
  - name: VarveNodeLeftOutOfService
    interval: 1m
    input_series:
      - {series: 'varve_controller_nodes{role="pageserver",availability="active",policy="Draining"}', values: '1x90'}
      - {series: 'varve_controller_nodes{role="pageserver",availability="active",policy="Active"}', values: '2x90'}
    alert_rule_test:
      - {alertname: VarveNodeLeftOutOfService, eval_time: 0m, exp_alerts: []}
      - alertname: VarveNodeLeftOutOfService
        eval_time: 80m
        exp_alerts:
          - exp_labels: {severity: 'warning', policy: 'Draining'}
            exp_annotations:
              summary: 'A pageserver has been Draining for an hour'
              description: 'See `varve op list --running` and `varve pageserver list`.'
  - name: VarveDrainStuck
    interval: 1m
    input_series:
      - {series: 'varve_controller_drain_partitions{node="1",state="remaining"}', values: '7x30'}
      - {series: 'varve_controller_drain_partitions{node="2",state="remaining"}', values: '99-1x30'}
      - {series: 'varve_controller_drain_partitions{node="3",state="remaining"}', values: '0x30'}
    alert_rule_test:
      - {alertname: VarveDrainStuck, eval_time: 0m, exp_alerts: []}
      - alertname: VarveDrainStuck
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: 'warning', node: '1'}
            exp_annotations:
              summary: 'The drain of pageserver 1 moves nothing'
              description: '`varve op list --node 1 --running` gives its id, and `varve op show` what it waits for.'
  - name: VarveCommitsSlow
    interval: 1m
    input_series:
      - {series: 'varve_compute_commit_duration_seconds_bucket{instance="a",le="0.1"}', values: '0+90x30'}
      - {series: 'varve_compute_commit_duration_seconds_bucket{instance="a",le="1"}', values: '0+100x30'}
      - {series: 'varve_compute_commit_duration_seconds_bucket{instance="a",le="+Inf"}', values: '0+100x30'}
      - {series: 'varve_compute_commit_duration_seconds_bucket{instance="b",le="0.1"}', values: '0+100x30'}
      - {series: 'varve_compute_commit_duration_seconds_bucket{instance="b",le="1"}', values: '0+100x30'}
      - {series: 'varve_compute_commit_duration_seconds_bucket{instance="b",le="+Inf"}', values: '0+100x30'}
    alert_rule_test:
      - {alertname: VarveCommitsSlow, eval_time: 0m, exp_alerts: []}
      - alertname: VarveCommitsSlow
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: 'warning', instance: 'a'}
            exp_annotations:
              summary: 'One commit in a hundred waits over 100 ms on a'
              description: 'Check the safekeepers'' disks and the network to them.'
  - name: VarveGetPageSlow
    interval: 1m
    input_series:
      - {series: 'varve_pageserver_getpage_duration_seconds_bucket{instance="a",le="0.1"}', values: '0+90x30'}
      - {series: 'varve_pageserver_getpage_duration_seconds_bucket{instance="a",le="1"}', values: '0+100x30'}
      - {series: 'varve_pageserver_getpage_duration_seconds_bucket{instance="a",le="+Inf"}', values: '0+100x30'}
      - {series: 'varve_pageserver_getpage_duration_seconds_bucket{instance="b",le="0.1"}', values: '0+100x30'}
      - {series: 'varve_pageserver_getpage_duration_seconds_bucket{instance="b",le="1"}', values: '0+100x30'}
      - {series: 'varve_pageserver_getpage_duration_seconds_bucket{instance="b",le="+Inf"}', values: '0+100x30'}
    alert_rule_test:
      - {alertname: VarveGetPageSlow, eval_time: 0m, exp_alerts: []}
      - alertname: VarveGetPageSlow
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: 'warning', instance: 'a'}
            exp_annotations:
              summary: 'One page read in a hundred takes over 100 ms on a'
              description: 'Check its ingest lag, its disk budget and the object store.'
  - name: VarveIngestStopped
    interval: 1m
    input_series:
      - {series: 'varve_pageserver_timelines{instance="a",state="stopped"}', values: '1x30'}
      - {series: 'varve_pageserver_timelines{instance="a",state="following"}', values: '9x30'}
    alert_rule_test:
      - {alertname: VarveIngestStopped, eval_time: 0m, exp_alerts: []}
      - alertname: VarveIngestStopped
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: 'critical', instance: 'a', state: 'stopped'}
            exp_annotations:
              summary: 'Ingest has stopped on a'
              description: 'New pages of a branch cannot be read, and its WAL is not pruned. The pageserver''s log says why.'
  - name: VarveIngestLagging
    interval: 1m
    input_series:
      - {series: 'varve_pageserver_ingest_lag_bytes{instance="a"}', values: '2000000000x30'}
      - {series: 'varve_pageserver_ingest_lag_bytes{instance="b"}', values: '1000000x30'}
    alert_rule_test:
      - {alertname: VarveIngestLagging, eval_time: 0m, exp_alerts: []}
      - alertname: VarveIngestLagging
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: 'warning', instance: 'a'}
            exp_annotations:
              summary: 'a is over 1 GiB of WAL behind'
              description: 'Endpoints slow their writes. Relocate a busy tenant, or give the pageserver more processors.'
  - name: VarveUploadLagging
    interval: 1m
    input_series:
      - {series: 'varve_pageserver_upload_lag_bytes{instance="a"}', values: '5000000000x30'}
      - {series: 'varve_pageserver_upload_lag_bytes{instance="b"}', values: '30000000x30'}
    alert_rule_test:
      - {alertname: VarveUploadLagging, eval_time: 0m, exp_alerts: []}
      - alertname: VarveUploadLagging
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: 'warning', instance: 'a'}
            exp_annotations:
              summary: 'a has over 4 GiB of WAL that is not in the object store'
              description: 'The safekeepers keep that WAL, and a failover must ingest it again. Check the store and the controller.'
  - name: VarveObjectStoreFailing
    interval: 1m
    input_series:
      - {series: 'varve_objectstore_failing{instance="a"}', values: '1x30'}
      - {series: 'varve_objectstore_failing{instance="b"}', values: '1 1 0x30'}
    alert_rule_test:
      - {alertname: VarveObjectStoreFailing, eval_time: 0m, exp_alerts: []}
      - alertname: VarveObjectStoreFailing
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: 'critical', instance: 'a'}
            exp_annotations:
              summary: 'The object store fails for a'
              description: 'Commits go on until disks fill. That process''s log has the cause.'
  - name: VarveSafekeeperKeepsMuchWAL
    interval: 1m
    input_series:
      - {series: 'varve_safekeeper_wal_retained_bytes{instance="a"}', values: '40000000000x30'}
      - {series: 'varve_safekeeper_wal_retained_bytes{instance="b"}', values: '1000000000x30'}
    alert_rule_test:
      - {alertname: VarveSafekeeperKeepsMuchWAL, eval_time: 0m, exp_alerts: []}
      - alertname: VarveSafekeeperKeepsMuchWAL
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: 'warning', instance: 'a'}
            exp_annotations:
              summary: 'a keeps over 32 GiB of WAL'
              description: 'Pruning may have stopped. Check the upload lag, the store and the controller.'
  - name: VarveTxnsNotAcknowledged
    interval: 1m
    input_series:
      - {series: 'varve_controller_txns{state="reject_pending"}', values: '3x90'}
      - {series: 'varve_controller_txns{state="open"}', values: '3x90'}
    alert_rule_test:
      - {alertname: VarveTxnsNotAcknowledged, eval_time: 0m, exp_alerts: []}
      - alertname: VarveTxnsNotAcknowledged
        eval_time: 80m
        exp_alerts:
          - exp_labels: {severity: 'warning'}
            exp_annotations:
              summary: 'Rejected txns have waited an hour for their pageserver'
              description: 'Vacuum cannot delete their objects. `varve txn list` names it: start it, or decommission it.'
  - name: VarveQueueNotDraining
    interval: 1m
    input_series:
      - {series: 'varve_controller_queue_depth{queue="workflow_tasks"}', values: '4x30'}
      - {series: 'varve_controller_queue_depth{queue="claims"}', values: '4x30'}
      - {series: 'varve_controller_queue_depth{queue="locations"}', values: '0x30'}
    alert_rule_test:
      - {alertname: VarveQueueNotDraining, eval_time: 0m, exp_alerts: []}
      - alertname: VarveQueueNotDraining
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: 'warning', queue: 'workflow_tasks'}
            exp_annotations:
              summary: 'The queue of workflow_tasks has not been empty for 15 minutes'
              description: 'Tasks wait for a worker. Safekeeper ops and locations wait for a node that is down.'
  - name: One leader of two controllers, and one offline safekeeper that both report, are no alarm
    interval: 1m
    input_series:
      - {series: 'varve_controller_leader{instance="a"}', values: '1x30'}
      - {series: 'varve_controller_leader{instance="b"}', values: '0x30'}
      - {series: 'varve_controller_nodes{instance="a",role="safekeeper",availability="offline"}', values: '1x30'}
      - {series: 'varve_controller_nodes{instance="b",role="safekeeper",availability="offline"}', values: '1x30'}
      - {series: 'varve_controller_txns{state="reject_pending"}', values: '0x90'}
      - {series: 'varve_controller_txns{state="open"}', values: '3x90'}
    alert_rule_test:
      - {alertname: VarveNoLeadingController, eval_time: 25m, exp_alerts: []}
      - {alertname: VarveSafekeeperQuorumAtRisk, eval_time: 25m, exp_alerts: []}
      - {alertname: VarveTxnsNotAcknowledged, eval_time: 80m, exp_alerts: []}
