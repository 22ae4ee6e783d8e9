# promtool test rules charts/berth/alerts/tests.yaml
# In each test all is well for five minutes, and then it is not.
rule_files: [rules.yaml]
tests:
  - interval: 1m
    input_series:
      - {series: 'berth_metadata_log_index{namespace="berth",position="applied"}', values: 0+100x5 500x30}
    promql_expr_test:
      - {expr: 'ALERTS{alertname="BerthQuorumLost"}', eval_time: 5m, exp_samples: []}
      - expr: ALERTS{alertname="BerthQuorumLost"}
        eval_time: 30m
        exp_samples:
          - labels: ALERTS{alertname="BerthQuorumLost",alertstate="firing",severity="critical",namespace="berth"}
            value: 1
  - interval: 1m
    input_series:
      - {series: 'berth_metadata_term{namespace="berth"}', values: 1x5 stale}
    promql_expr_test:
      - {expr: 'ALERTS{alertname="BerthMetadataMissing"}', eval_time: 5m, exp_samples: []}
      - expr: ALERTS{alertname="BerthMetadataMissing"}
        eval_time: 30m
        exp_samples:
          - labels: ALERTS{alertname="BerthMetadataMissing",alertstate="firing",severity="critical"}
            value: 1
  - interval: 1m
    input_series:
      - {series: 'berth_metadata_members{namespace="berth",state="down"}', values: 0x5 1x30}
    promql_expr_test:
      - {expr: 'ALERTS{alertname="BerthMemberDown"}', eval_time: 5m, exp_samples: []}
      - expr: ALERTS{alertname="BerthMemberDown"}
        eval_time: 30m
        exp_samples:
          - labels: ALERTS{alertname="BerthMemberDown",alertstate="firing",severity="warning",namespace="berth"}
            value: 1
  - interval: 1m
    input_series:
      - {series: 'berth_disks{namespace="berth",state="down"}', values: 0x5 1x30}
    promql_expr_test:
      - {expr: 'ALERTS{alertname="BerthDiskDown"}', eval_time: 5m, exp_samples: []}
      - expr: ALERTS{alertname="BerthDiskDown"}
        eval_time: 30m
        exp_samples:
          - labels: ALERTS{alertname="BerthDiskDown",alertstate="firing",severity="warning",namespace="berth"}
            value: 1
  - interval: 1m
    input_series:
      - {series: 'berth_disks_slow{namespace="berth"}', values: 0x5 1x30}
    promql_expr_test:
      - {expr: 'ALERTS{alertname="BerthDiskSlow"}', eval_time: 5m, exp_samples: []}
      - expr: ALERTS{alertname="BerthDiskSlow"}
        eval_time: 30m
        exp_samples:
          - labels: ALERTS{alertname="BerthDiskSlow",alertstate="firing",severity="warning",namespace="berth"}
            value: 1
  - interval: 1m
    input_series:
      - {series: 'berth_locker_bursts_total{namespace="berth",locker="saves",outcome="overbooked"}', values: 0x5 1x30}
      - {series: 'berth_locker_bursts_total{namespace="berth",locker="saves",outcome="client"}', values: 0+1x35}
    promql_expr_test:
      - {expr: 'ALERTS{alertname="BerthDeadlineMissed"}', eval_time: 5m, exp_samples: []}
      - expr: ALERTS{alertname="BerthDeadlineMissed"}
        eval_time: 30m
        exp_samples:
          - labels: ALERTS{alertname="BerthDeadlineMissed",alertstate="firing",severity="warning",namespace="berth",locker="saves",outcome="overbooked"}
            value: 1
  - interval: 1m
    input_series:
      - {series: 'berth_pieces_at_risk{namespace="berth",cause="short"}', values: 0x5 7x30}
    promql_expr_test:
      - {expr: 'ALERTS{alertname="BerthUnderReplicated"}', eval_time: 5m, exp_samples: []}
      - expr: ALERTS{alertname="BerthUnderReplicated"}
        eval_time: 30m
        exp_samples:
          - labels: ALERTS{alertname="BerthUnderReplicated",alertstate="firing",severity="warning",namespace="berth"}
            value: 1
  - interval: 1m
    input_series:
      - {series: 'berth_pieces_at_risk{namespace="berth",cause="poorly-spread"}', values: 0x5 7x90}
    promql_expr_test:
      - {expr: 'ALERTS{alertname="BerthPoorlySpread"}', eval_time: 5m, exp_samples: []}
      - expr: ALERTS{alertname="BerthPoorlySpread"}
        eval_time: 80m
        exp_samples:
          - labels: ALERTS{alertname="BerthPoorlySpread",alertstate="firing",severity="warning",namespace="berth"}
            value: 1
  - interval: 1m
    input_series:
      - {series: 'berth_pieces_at_risk{namespace="berth",cause="unreadable"}', values: 0x5 1x30}
    promql_expr_test:
      - {expr: 'ALERTS{alertname="BerthDataUnreadable"}', eval_time: 5m, exp_samples: []}
      - expr: ALERTS{alertname="BerthDataUnreadable"}
        eval_time: 30m
        exp_samples:
          - labels: ALERTS{alertname="BerthDataUnreadable",alertstate="firing",severity="critical",namespace="berth"}
            value: 1
  - interval: 1m
    input_series:
      - {series: 'berth_locker_missed_seconds_total{namespace="berth",locker="video"}', values: 0x5 0+30x30}
    promql_expr_test:
      - {expr: 'ALERTS{alertname="BerthReservationMissed"}', eval_time: 5m, exp_samples: []}
      - expr: ALERTS{alertname="BerthReservationMissed"}
        eval_time: 30m
        exp_samples:
          - labels: ALERTS{alertname="BerthReservationMissed",alertstate="firing",severity="warning",namespace="berth",locker="video"}
            value: 1
  - interval: 1m
    input_series:
      - {series: 'berth_disk_used_bytes{node="n1",path="/mnt/a"}', values: 10x5 90x30}
      - {series: 'berth_disk_capacity_bytes{node="n1",path="/mnt/a"}', values: 100x36}
    promql_expr_test:
      - {expr: 'ALERTS{alertname="BerthDiskFillingUp"}', eval_time: 5m, exp_samples: []}
      - expr: ALERTS{alertname="BerthDiskFillingUp"}
        eval_time: 30m
        exp_samples:
          - labels: ALERTS{alertname="BerthDiskFillingUp",alertstate="firing",severity="warning",node="n1",path="/mnt/a"}
            value: 1
  - interval: 1m
    input_series:
      - {series: 'berth_locker_used_bytes{namespace="berth",locker="video"}', values: 10x5 95x30}
      - {series: 'berth_locker_quota_bytes{namespace="berth",locker="video"}', values: 100x36}
    promql_expr_test:
      - {expr: 'ALERTS{alertname="BerthLockerFillingUp"}', eval_time: 5m, exp_samples: []}
      - expr: ALERTS{alertname="BerthLockerFillingUp"}
        eval_time: 30m
        exp_samples:
          - labels: ALERTS{alertname="BerthLockerFillingUp",alertstate="firing",severity="info",namespace="berth",locker="video"}
            value: 1
  - interval: 1m
    input_series:
      - {series: 'berth_certificate_expiry_timestamp_seconds{namespace="berth",certificate="server"}', values: 9000000x5 86400x30}
    promql_expr_test:
      - {expr: 'ALERTS{alertname="BerthCertificateExpiring"}', eval_time: 5m, exp_samples: []}
      - expr: ALERTS{alertname="BerthCertificateExpiring"}
        eval_time: 30m
        exp_samples:
          - labels: ALERTS{alertname="BerthCertificateExpiring",alertstate="firing",severity="warning",namespace="berth",certificate="server"}
            value: 1
  - interval: 1m
    input_series:
      - {series: 'berth_operator_resource_ready{kind="Locker",resource_namespace="a",name="b"}', values: 1x5 0x30}
    promql_expr_test:
      - {expr: 'ALERTS{alertname="BerthResourceNotReady"}', eval_time: 5m, exp_samples: []}
      - expr: ALERTS{alertname="BerthResourceNotReady"}
        eval_time: 30m
        exp_samples:
          - labels: ALERTS{alertname="BerthResourceNotReady",alertstate="firing",severity="info",kind="Locker",resource_namespace="a",name="b"}
            value: 1
  - interval: 1m
    input_series:
      - {series: 'berth_metadata_fenced{namespace="berth",pod="berth-metadata-1",cause="diverged"}', values: 0x5 1x30}
    promql_expr_test:
      - {expr: 'ALERTS{alertname="BerthMemberFenced"}', eval_time: 5m, exp_samples: []}
      - expr: ALERTS{alertname="BerthMemberFenced"}
        eval_time: 7m
        exp_samples:
          - labels: ALERTS{alertname="BerthMemberFenced",alertstate="firing",severity="critical",namespace="berth",pod="berth-metadata-1",cause="diverged"}
            value: 1
  - interval: 1m
    input_series:
      - {series: 'berth_metadata_volume_bytes{namespace="berth",pod="berth-metadata-1",kind="usable"}', values: 100x35}
      - {series: 'berth_metadata_volume_bytes{namespace="berth",pod="berth-metadata-1",kind="needed"}', values: 60x5 70x30}
    promql_expr_test:
      - {expr: 'ALERTS{alertname="BerthMetadataVolumeFilling"}', eval_time: 5m, exp_samples: []}
      - expr: ALERTS{alertname="BerthMetadataVolumeFilling"}
        eval_time: 30m
        exp_samples:
          - labels: ALERTS{alertname="BerthMetadataVolumeFilling",alertstate="firing",severity="warning",namespace="berth",pod="berth-metadata-1"}
            value: 1
  - interval: 1m
    input_series:
      - {series: 'berth_metadata_checksum_disputed{namespace="berth"}', values: 0x5 1x30}
    promql_expr_test:
      - {expr: 'ALERTS{alertname="BerthMembersDisagree"}', eval_time: 5m, exp_samples: []}
      - expr: ALERTS{alertname="BerthMembersDisagree"}
        eval_time: 30m
        exp_samples:
          - labels: ALERTS{alertname="BerthMembersDisagree",alertstate="firing",severity="critical",namespace="berth"}
            value: 1
  # Scrapes a minute apart that fall between the evaluations, from the very first, show no lost quorum.
  - interval: 30s
    input_series:
      - {series: 'berth_metadata_log_index{namespace="berth",pod="a",position="applied"}', values: '_ 0 _ 100 _ 200 _ 300 _ 400 _ 500 _ 600 _ 700 _ 800 _ 900 _ 1000 _ 1100 _ 1200 _ 1300 _ 1400 _ 1500 _ 1600 _ 1700 _ 1800 _ 1900'}
    promql_expr_test:
      - {expr: 'ALERTS{alertname="BerthQuorumLost"}', eval_time: 1m, exp_samples: []}
      - {expr: 'ALERTS{alertname="BerthQuorumLost"}', eval_time: 2m, exp_samples: []}
      - {expr: 'ALERTS{alertname="BerthQuorumLost"}', eval_time: 10m, exp_samples: []}
  # Nor does a missed scrape.
  - interval: 1m
    input_series:
      - {series: 'berth_metadata_log_index{namespace="berth",pod="a",position="applied"}', values: 0+100x5 _ 700+100x10}
    promql_expr_test:
      - {expr: 'ALERTS{alertname="BerthQuorumLost"}', eval_time: 6m, exp_samples: []}
      - {expr: 'ALERTS{alertname="BerthQuorumLost"}', eval_time: 7m, exp_samples: []}
      - {expr: 'ALERTS{alertname="BerthQuorumLost"}', eval_time: 8m, exp_samples: []}
  # Nor does one member that is cut off.
  - interval: 1m
    input_series:
      - {series: 'berth_metadata_log_index{namespace="berth",pod="a",position="applied"}', values: 0+100x30}
      - {series: 'berth_metadata_log_index{namespace="berth",pod="b",position="applied"}', values: 0+100x5 500x25}
      - {series: 'berth_metadata_quorum_lost{namespace="berth",pod="a"}', values: 0x30}
      - {series: 'berth_metadata_quorum_lost{namespace="berth",pod="b"}', values: 0x5 1x25}
    promql_expr_test:
      - {expr: 'ALERTS{alertname="BerthQuorumLost"}', eval_time: 30m, exp_samples: []}
  # The word of the members that are left is enough.
  - interval: 1m
    input_series:
      - {series: 'berth_metadata_log_index{namespace="berth",pod="a",position="applied"}', values: 0+100x5 550x25}
      - {series: 'berth_metadata_quorum_lost{namespace="berth",pod="a"}', values: 0x5 1x25}
    promql_expr_test:
      - {expr: 'ALERTS{alertname="BerthQuorumLost"}', eval_time: 5m, exp_samples: []}
      - expr: ALERTS{alertname="BerthQuorumLost"}
        eval_time: 7m
        exp_samples:
          - labels: ALERTS{alertname="BerthQuorumLost",alertstate="firing",severity="critical",namespace="berth"}
            value: 1
  - interval: 1m
    input_series:
      - {series: 'berth_metadata_volume_bytes{namespace="berth",pod="berth-metadata-1",kind="usable"}', values: 100x35}
      - {series: 'berth_metadata_volume_bytes{namespace="berth",pod="berth-metadata-1",kind="needed"}', values: 74x5 75x30}
    promql_expr_test:
      - {expr: 'ALERTS{alertname="BerthMetadataWritesRefused"}', eval_time: 5m, exp_samples: []}
      - expr: ALERTS{alertname="BerthMetadataWritesRefused"}
        eval_time: 30m
        exp_samples:
          - labels: ALERTS{alertname="BerthMetadataWritesRefused",alertstate="firing",severity="critical",namespace="berth",pod="berth-metadata-1"}
            value: 1
  - interval: 1m
    input_series:
      - {series: 'berth_s3_ready{namespace="berth",pod="s3"}', values: 1x5 0x30}
    promql_expr_test:
      - {expr: 'ALERTS{alertname="BerthGatewayNotReady"}', eval_time: 5m, exp_samples: []}
      - expr: ALERTS{alertname="BerthGatewayNotReady"}
        eval_time: 30m
        exp_samples:
          - labels: ALERTS{alertname="BerthGatewayNotReady",alertstate="firing",severity="warning",namespace="berth",pod="s3"}
            value: 1
  - interval: 1m
    input_series:
      - {series: 'berth_space_usable_bytes{namespace="berth",settings="default"}', values: 20x5 19x30}
      - {series: 'berth_space_capacity_bytes{namespace="berth",settings="default"}', values: 100x35}
      - {series: 'berth_space_lockers{namespace="berth",settings="default"}', values: 1x35}
    promql_expr_test:
      - {expr: 'ALERTS{alertname="BerthSpaceLow"}', eval_time: 5m, exp_samples: []}
      - expr: ALERTS{alertname="BerthSpaceLow"}
        eval_time: 30m
        exp_samples:
          - labels: ALERTS{alertname="BerthSpaceLow",alertstate="firing",severity="warning",namespace="berth",settings="default"}
            value: 1
  # Default settings that no locker has do not count.
  - interval: 1m
    input_series:
      - {series: 'berth_space_usable_bytes{namespace="berth",settings="default"}', values: 0x35}
      - {series: 'berth_space_lockers{namespace="berth",settings="default"}', values: 0x35}
      - {series: 'berth_space_usable_bytes{namespace="berth",settings="replicas=1"}', values: 1x5 0x30}
      - {series: 'berth_space_lockers{namespace="berth",settings="replicas=1"}', values: 2x35}
    promql_expr_test:
      - {expr: 'ALERTS{alertname="BerthSpaceExhausted"}', eval_time: 5m, exp_samples: []}
      - expr: ALERTS{alertname="BerthSpaceExhausted"}
        eval_time: 30m
        exp_samples:
          - labels: ALERTS{alertname="BerthSpaceExhausted",alertstate="firing",severity="critical",namespace="berth",settings="replicas=1"}
            value: 1
  # One drop is enough, and the alert ends by itself.
  - interval: 1m
    input_series:
      - {series: 'berth_audit_dropped_total{namespace="berth",pod="berth-metadata-0",from="lines"}', values: 0x5 1x40}
      - {series: 'berth_audit_dropped_total{namespace="berth",pod="berth-metadata-0",from="both"}', values: 7x45}
    promql_expr_test:
      - {expr: 'ALERTS{alertname="BerthAuditEventsDropped"}', eval_time: 5m, exp_samples: []}
      - expr: ALERTS{alertname="BerthAuditEventsDropped"}
        eval_time: 30m
        exp_samples:
          - labels: ALERTS{alertname="BerthAuditEventsDropped",alertstate="firing",severity="warning",namespace="berth",from="lines"}
            value: 1
      - {expr: 'ALERTS{alertname="BerthAuditEventsDropped"}', eval_time: 40m, exp_samples: []}
  # The namespace "single" has lockers of one replica, and "spare" can still lose a node.
  - interval: 1m
    input_series:
      - {series: 'berth_failures_survived{namespace="berth",kind="nodes"}', values: 1x5 0x30}
      - {series: 'berth_failures_survived{namespace="berth",kind="disks"}', values: 2x5 1x30}
      - {series: 'berth_pieces_at_risk{namespace="berth",cause="short"}', values: 0x5 7x30}
      - {series: 'berth_failures_survived{namespace="single",kind="nodes"}', values: 0x35}
      - {series: 'berth_pieces_at_risk{namespace="single",cause="short"}', values: 0x35}
      - {series: 'berth_failures_survived{namespace="spare",kind="nodes"}', values: 2x5 1x30}
      - {series: 'berth_pieces_at_risk{namespace="spare",cause="short"}', values: 0x5 7x30}
    promql_expr_test:
      - {expr: 'ALERTS{alertname="BerthNoMarginLeft"}', eval_time: 5m, exp_samples: []}
      - expr: ALERTS{alertname="BerthNoMarginLeft"}
        eval_time: 30m
        exp_samples:
          - labels: ALERTS{alertname="BerthNoMarginLeft",alertstate="firing",severity="critical",namespace="berth"}
            value: 1
  # A conversion that is slow, or has ended, is not stalled.
  - interval: 1m
    input_series:
      - {series: 'berth_locker_converting_bytes{namespace="berth",locker="stuck"}', values: 0x5 900-10x5 850x110}
      - {series: 'berth_locker_converting_bytes{namespace="berth",locker="slow"}', values: 0x5 900-1x115}
      - {series: 'berth_locker_converting_bytes{namespace="berth",locker="done"}', values: 0x5 900x5 0x110}
    promql_expr_test:
      - {expr: 'ALERTS{alertname="BerthConversionStalled"}', eval_time: 5m, exp_samples: []}
      - expr: ALERTS{alertname="BerthConversionStalled"}
        eval_time: 100m
        exp_samples:
          - labels: ALERTS{alertname="BerthConversionStalled",alertstate="firing",severity="warning",namespace="berth",locker="stuck"}
            value: 1
  # Here all is well for a day. A locker that only grows, or is small, does not count.
  - interval: 5m
    input_series:
      - {series: 'berth_locker_used_bytes{namespace="berth",locker="video"}', values: 2e9x330}
      - {series: 'berth_locker_raw_bytes{namespace="berth",locker="video"}', values: 3e9x290 6e9x40}
      - {series: 'berth_locker_used_bytes{namespace="berth",locker="growing"}', values: 2e9x290 4e9x40}
      - {series: 'berth_locker_raw_bytes{namespace="berth",locker="growing"}', values: 3e9x290 6e9x40}
      - {series: 'berth_locker_used_bytes{namespace="berth",locker="small"}', values: 2e6x330}
      - {series: 'berth_locker_raw_bytes{namespace="berth",locker="small"}', values: 3e6x290 6e6x40}
    promql_expr_test:
      - {expr: 'ALERTS{alertname="BerthRawRatioRising"}', eval_time: 24h5m, exp_samples: []}
      - expr: ALERTS{alertname="BerthRawRatioRising"}
        eval_time: 27h
        exp_samples:
          - labels: ALERTS{alertname="BerthRawRatioRising",alertstate="firing",severity="info",namespace="berth",locker="video"}
            value: 1
