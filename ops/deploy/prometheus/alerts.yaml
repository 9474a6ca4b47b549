# Alert rules for Varve. They expect a scrape job whose name starts with varve.
groups:
  - name: varve
    rules:
      - alert: VarveProcessDown
        expr: up{job=~"varve.*"} == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: '{{ $labels.instance }} does not answer'
          description: 'Run `varve status`, and start the process again.'
      - alert: VarveNoLeadingController
        expr: (sum(varve_controller_leader) or vector(0)) != 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: 'No single controller leads'
          description: 'Nothing fails over until one does. Check the controllers and the catalog.'
      - alert: VarveControlPlaneUnreachable
        expr: max by (service) (varve_controller_reachable) == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: 'No controller reaches the {{ $labels.service }}'
          description: 'Running endpoints go on, but no operation can run. Start it again.'
      - alert: VarveNodeOffline
        expr: max by (role) (varve_controller_nodes{availability="offline"}) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: 'A {{ $labels.role }} is offline'
          description: '`varve status` names it. Start it again, or decommission it.'
      - alert: VarveSafekeeperQuorumAtRisk
        expr: max(sum by (instance) (varve_controller_nodes{role="safekeeper", availability="offline"})) > 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: 'More than one safekeeper is offline'
          description: 'A branch that has two of them cannot commit. Start one of them again.'
      - alert: VarveNodeLeftOutOfService
        expr: max by (policy) (varve_controller_nodes{role="pageserver", policy=~"Draining|PauseForRestart|Filling"}) > 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: 'A pageserver has been {{ $labels.policy }} for an hour'
          description: 'See `varve op list --running` and `varve pageserver list`.'
      - alert: VarveDrainStuck
        expr: >-
          max by (node) (varve_controller_drain_partitions{state="remaining"}) > 0
          and max by (node) (changes(varve_controller_drain_partitions{state="remaining"}[10m])) == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: 'The drain of pageserver {{ $labels.node }} moves nothing'
          description: '`varve op list --node {{ $labels.node }} --running` gives its id, and `varve op show` what it waits for.'
      - alert: VarveCommitsSlow
        expr: histogram_quantile(0.99, sum by (instance, le) (rate(varve_compute_commit_duration_seconds_bucket[5m]))) > 0.1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: 'One commit in a hundred waits over 100 ms on {{ $labels.instance }}'
          description: 'Check the safekeepers'' disks and the network to them.'
      - alert: VarveGetPageSlow
        expr: histogram_quantile(0.99, sum by (instance, le) (rate(varve_pageserver_getpage_duration_seconds_bucket[5m]))) > 0.1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: 'One page read in a hundred takes over 100 ms on {{ $labels.instance }}'
          description: 'Check its ingest lag, its disk budget and the object store.'
      - alert: VarveIngestStopped
        expr: varve_pageserver_timelines{state=~"stopped|stalled"} > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: 'Ingest has {{ $labels.state }} on {{ $labels.instance }}'
          description: 'New pages of a branch cannot be read, and its WAL is not pruned. The pageserver''s log says why.'
      - alert: VarveIngestLagging
        expr: varve_pageserver_ingest_lag_bytes > 1024 * 1024 * 1024
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: '{{ $labels.instance }} is over 1 GiB of WAL behind'
          description: 'Endpoints slow their writes. Relocate a busy tenant, or give the pageserver more processors.'
      - alert: VarveUploadLagging
        expr: varve_pageserver_upload_lag_bytes > 4 * 1024 * 1024 * 1024
        for: 20m
        labels: {severity: warning}
        annotations:
          summary: '{{ $labels.instance }} has over 4 GiB of WAL that is not in the object store'
          description: 'The safekeepers keep that WAL, and a failover must ingest it again. Check the store and the controller.'
      - alert: VarveObjectStoreFailing
        expr: varve_objectstore_failing > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: 'The object store fails for {{ $labels.instance }}'
          description: 'Commits go on until disks fill. That process''s log has the cause.'
      - alert: VarveSafekeeperKeepsMuchWAL
        expr: varve_safekeeper_wal_retained_bytes > 32 * 1024 * 1024 * 1024
        for: 20m
        labels: {severity: warning}
        annotations:
          summary: '{{ $labels.instance }} keeps over 32 GiB of WAL'
          description: 'Pruning may have stopped. Check the upload lag, the store and the controller.'
      - alert: VarveTxnsNotAcknowledged
        expr: max(varve_controller_txns{state="reject_pending"}) > 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: 'Rejected txns have waited an hour for their pageserver'
          description: 'Vacuum cannot delete their objects. `varve txn list` names it: start it, or decommission it.'
      - alert: VarveQueueNotDraining
        expr: max by (queue) (varve_controller_queue_depth{queue!="claims"}) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: 'The queue of {{ $labels.queue }} has not been empty for 15 minutes'
          description: 'Tasks wait for a worker. Safekeeper ops and locations wait for a node that is down.'
