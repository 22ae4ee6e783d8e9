# These work with a scrape every minute, which is Prometheus's default. So no range is under 3m.
groups:
  - name: berth
    rules:
      - alert: BerthQuorumLost
        expr: >-
          min by (namespace) (berth_metadata_quorum_lost) > 0
          or max by (namespace) (
          changes(berth_metadata_log_index{position="applied"}[3m])
          and count_over_time(berth_metadata_log_index{position="applied"}[3m]) > 1) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Berth in {{ $labels.namespace }} commits nothing: reads and writes fail"
          runbook: |
            A majority of the metadata pods is down or cut off: `berth status` in one that runs says which.
            See why with `kubectl describe pod` and `kubectl logs`, and bring them back with their volumes.
            Delete no volume.
            If a majority of the volumes is gone, follow "Lost quorum" in docs/operations.md.
      - alert: BerthMetadataMissing
        expr: >-
          absent(berth_metadata_term)
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "No Berth metadata server is being scraped"
          runbook: |
            Every metadata pod is down, or Prometheus cannot reach them.
            Check the pods, then the PodMonitor's labels and the NetworkPolicy.
      - alert: BerthMemberDown
        expr: >-
          max by (namespace) (berth_metadata_members{state="down"}) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "A metadata server in {{ $labels.namespace }} is down"
          runbook: |
            One more failure may stop the cluster.
            `berth status` names the member.
            If its log ends with a full volume, follow "A metadata volume is full" in docs/operations.md.
            If its volume is lost or damaged, delete its claim and its pod: it rejoins empty.
      - alert: BerthMemberFenced
        expr: >-
          max by (namespace, pod, cause) (berth_metadata_fenced) > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.pod }} in {{ $labels.namespace }} has stopped serving: {{ $labels.cause }}"
          runbook: |
            Its state differs from the other members', or it was started from an old copy of its volume.
            The others go on, and one more failure may stop the cluster.
            Follow "A metadata server is fenced" in docs/operations.md.
      - alert: BerthMembersDisagree
        expr: >-
          max by (namespace) (berth_metadata_checksum_disputed) > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "The metadata servers in {{ $labels.namespace }} differ, and no majority says which is right"
          runbook: |
            Bring back every member that is down: the one that is outvoted then stops serving.
            Follow "A metadata server is fenced" in docs/operations.md.
      - alert: BerthMetadataVolumeFilling
        expr: >-
          max by (namespace, pod) (berth_metadata_volume_bytes{kind="needed"})
          / max by (namespace, pod) (berth_metadata_volume_bytes{kind="usable"}) > 0.65
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.pod }} in {{ $labels.namespace }} is running out of space"
          runbook: |
            From 75% the tenants with the most records cannot write, and from 90% none can.
            Follow "A metadata volume is filling" in docs/operations.md.
      - alert: BerthMetadataWritesRefused
        expr: >-
          max by (namespace, pod) (berth_metadata_volume_bytes{kind="needed"})
          / max by (namespace, pod) (berth_metadata_volume_bytes{kind="usable"}) >= 0.75
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "Writes in {{ $labels.namespace }} are refused, as the volume of {{ $labels.pod }} is nearly full"
          runbook: |
            Enlarge the volume, or delete objects and abort uploads. Writes then go on by themselves.
            Follow "A metadata volume is filling" in docs/operations.md.
      - alert: BerthGatewayNotReady
        expr: >-
          max by (namespace, pod) (berth_s3_ready) == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The S3 gateway {{ $labels.pod }} in {{ $labels.namespace }} cannot serve"
          runbook: |
            Its /readyz and its log give the cause.
            If `berth status` says that there is no quorum, follow "Lost quorum" in docs/operations.md.
            Otherwise check its way to the metadata servers, its CA and the admin's secret.
      - alert: BerthDiskDown
        expr: >-
          max by (namespace) (berth_disks{state="down"}) > 0
          or max by (namespace) (berth_osd_disks_refused) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "A disk of Berth in {{ $labels.namespace }} is down"
          runbook: |
            `berth disk list` names it, and its osd-node's log gives the cause.
            Repair copies its pieces elsewhere, if there is a node to take them.
            Bring it back and delete the pod; or, if it is lost, replace it and run `berth disk forget`.
      - alert: BerthDiskSlow
        expr: >-
          max by (namespace) (avg_over_time(berth_disks_slow[5m])) > 0.5
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "A disk of Berth in {{ $labels.namespace }} is slow, or its node keeps stalling"
          runbook: |
            `berth status` names it, and the leader's log says whether its device or its node is the cause.
            Reads and writes avoid it. With no other node for its copies, new data has one copy too few.
            Follow "A disk is slow" in docs/operations.md.
      - alert: BerthUnderReplicated
        expr: >-
          max by (namespace) (berth_pieces_at_risk{cause="short"}) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Data in {{ $labels.namespace }} has fewer copies than it should"
          runbook: |
            `berth status` shows what repair has left to do, or that it has nowhere to copy to.
            A locker needs as many nodes with room, of its tier, as it has replicas: bring one back or add one.
      - alert: BerthPoorlySpread
        expr: >-
          max by (namespace) (berth_pieces_at_risk{cause="poorly-spread"}) > 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "Data in {{ $labels.namespace }} is in fewer zones than it could be"
          runbook: |
            `berth status` shows whether repair is moving copies. If not, a zone has no working disk with room.
            Bring that zone back or add a disk to it; or, if it is gone for good, `berth disk forget` its disks.
      # A locker of one replica never survives a failure, so a margin of 0 is not a fault by itself.
      - alert: BerthNoMarginLeft
        expr: >-
          min by (namespace) (berth_failures_survived{kind="nodes"}) == 0
          and max by (namespace) (berth_pieces_at_risk{cause=~"short|poorly-spread"}) > 0
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "Data in {{ $labels.namespace }} cannot be read if one more node fails"
          runbook: |
            Restart and drain no node. `berth status` shows the margin, and what repair has left to do.
            Bring back the disks that are down. If repair has nowhere to write, add a node.
            While a locker of one replica holds data, the margin is always 0, and this only says that data is at risk.
      - alert: BerthConversionStalled
        expr: >-
          max by (namespace, locker) (berth_locker_converting_bytes) > 0
          unless max by (namespace, locker) (berth_locker_converting_bytes)
          < max by (namespace, locker) (berth_locker_converting_bytes offset 15m)
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "Locker {{ $labels.locker }} has data that is not following its scheme"
          runbook: |
            The data is as safe as it was, and takes the room that it did.
            `berth status` shows whether repair is busy with more urgent work, or has nowhere to write.
            The new form needs all its disks up, with room beside the old one: bring one back or add one.
            Clients of version 1 write replicas, and may do so faster than repair codes them: upgrade those.
      - alert: BerthRawRatioRising
        expr: >-
          max by (namespace, locker) (berth_locker_raw_bytes / (berth_locker_used_bytes > 2^30))
          > 1.25 * max by (namespace, locker) (
          berth_locker_raw_bytes offset 1d / (berth_locker_used_bytes offset 1d > 2^30))
        for: 2h
        labels: {severity: info}
        annotations:
          summary: "Each byte in locker {{ $labels.locker }} takes a quarter more disk space than a day ago"
          runbook: |
            `berth locker show` gives its scheme and its raw bytes, and `berth audit` any change of its settings.
            Pieces under 256 KiB are replicated, and so are writes that cannot be coded while nodes are down.
            If the change is meant, check that `berth status` shows enough room.
      - alert: BerthDataUnreadable
        expr: >-
          max by (namespace) (berth_pieces_at_risk{cause="unreadable"}) > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "Data in {{ $labels.namespace }} has no good copy on a working disk"
          runbook: |
            Bring back the disks that are down, and erase none.
            `berth scrub` names the objects.
            If no disk returns, write them again from their source or delete them.
      - alert: BerthReservationMissed
        expr: >-
          sum by (namespace, locker) (rate(berth_locker_missed_seconds_total[5m])) > 0.1
          or max by (namespace, locker) (berth_locker_degraded) > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Locker {{ $labels.locker }} is not getting its reservation"
          runbook: |
            `berth locker show` says whether it is degraded: then a disk is down, or too much is reserved.
            Otherwise a disk is slower than it is counted on for: see `berth disk list`, or set --disk-speed.
      - alert: BerthDeadlineMissed
        expr: >-
          sum by (namespace, locker, outcome)
          (increase(berth_locker_bursts_total{outcome=~"degraded|slow-disk|overbooked"}[30m])) > 0
        labels: {severity: warning}
        annotations:
          summary: "A burst of locker {{ $labels.locker }} missed its deadline: {{ $labels.outcome }}"
          runbook: |
            `berth locker show` gives the burst and the cause.
            "Bursts" in docs/reservations.md gives the cure for each cause.
      - alert: BerthDiskFillingUp
        expr: >-
          berth_disk_used_bytes / berth_disk_capacity_bytes > 0.85
          or (berth_disk_used_bytes / berth_disk_capacity_bytes > 0.6
          and predict_linear(berth_disk_used_bytes[6h], 86400) > berth_disk_capacity_bytes)
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Disk {{ $labels.path }} on {{ $labels.node }} is nearly full, or will be within a day"
          runbook: |
            Writes fail when the disks are full, and repair needs room too.
            Follow "The disks are filling" in docs/operations.md.
      - alert: BerthSpaceLow
        expr: >-
          min by (namespace, settings) (
          berth_space_usable_bytes / berth_space_capacity_bytes and berth_space_lockers > 0) < 0.2
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Lockers in {{ $labels.namespace }} ({{ $labels.settings }}) have less than 20% of their space left"
          runbook: |
            `berth status` shows the usable space, and `berth locker list` who holds what.
            Follow "The disks are filling" in docs/operations.md.
      - alert: BerthSpaceExhausted
        expr: >-
          max by (namespace, settings) (berth_space_usable_bytes and berth_space_lockers > 0) == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "Puts to lockers in {{ $labels.namespace }} ({{ $labels.settings }}) fail, or soon will"
          runbook: |
            `berth status` says whether the disks are full, or too few nodes are up. Reads and deletes go on.
            Follow "The disks are filling" in docs/operations.md.
      - alert: BerthLockerFillingUp
        expr: >-
          max by (namespace, locker) (berth_locker_used_bytes / berth_locker_quota_bytes) > 0.9
        for: 10m
        labels: {severity: info}
        annotations:
          summary: "Locker {{ $labels.locker }} has used 90% of its quota"
          runbook: |
            Writes past the quota fail.
            Delete objects, or raise spec.quota.
      - alert: BerthCertificateExpiring
        expr: >-
          min by (namespace, certificate) (berth_certificate_expiry_timestamp_seconds) - time() < 14 * 86400
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The {{ $labels.certificate }} certificate of Berth in {{ $labels.namespace }} ends within 14 days"
          runbook: |
            Every new connection fails once it has ended.
            The operator or cert-manager should have renewed a server certificate: read its log.
            For your own Secret or for the CA, follow "Keys and certificates" in docs/kubernetes.md.
            No server needs a restart.
      - alert: BerthAuditEventsDropped
        expr: >-
          sum by (namespace, from) (increase(berth_audit_dropped_total[30m])) > 0
        labels: {severity: warning}
        annotations:
          summary: "The audit log of Berth in {{ $labels.namespace }} has dropped events from {{ $labels.from }}"
          runbook: |
            From both: a new leader, or a flood of refusals or reads. The dashboard of lockers shows whose it is.
            From lines: the leading metadata pod's output is not read fast enough. `berth audit` has the events.
            From history: the leader changed, or could not commit them. Its log has the events.
            Follow "The audit log" in docs/kubernetes.md.
      - alert: BerthResourceNotReady
        expr: >-
          max by (kind, resource_namespace, name) (berth_operator_resource_ready) == 0
        for: 15m
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.kind }} {{ $labels.resource_namespace }}/{{ $labels.name }} is not ready"
          runbook: |
            `kubectl describe` gives the reason and the way out.
            docs/kubernetes.md lists the reasons.
