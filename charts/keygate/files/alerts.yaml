# NAMESPACE stands for the release's namespace.
- alert: KeygateNoLeader
  expr: absent(keygate_operator_leader{namespace="NAMESPACE"} == 1)
  for: 5m
  labels: {severity: critical}
  annotations:
    summary: No keygate operator leads, so no key is issued, rotated or revoked.
- alert: KeygateNoGateway
  expr: absent(keygate_gateway_snapshot_revision{namespace="NAMESPACE"} > 0)
  for: 2m
  labels: {severity: critical}
  annotations:
    summary: No keygate gateway has a configuration.
- alert: KeygateGatewayStale
  expr: keygate_gateway_snapshot_staleness_seconds{namespace="NAMESPACE"} > 60
  for: 2m
  labels: {severity: critical}
  annotations:
    summary: Gateway {{ $labels.pod }} cannot confirm its configuration, and may admit revoked keys.
- alert: KeygateNamespaceUnreadable
  expr: max by (watched_namespace) (keygate_operator_forbidden_watches{namespace="NAMESPACE"}) > 0
  for: 1m
  labels: {severity: critical}
  annotations:
    summary: The operator may not read namespace {{ $labels.watched_namespace }}, so its keys and Apis are refused; with *, no change is seen.
- alert: KeygateWritesFailing
  expr: sum by (target) (rate(keygate_operator_writes_total{namespace="NAMESPACE", result="error"}[5m])) > 0
  for: 10m
  labels: {severity: warning}
  annotations:
    summary: The operator's {{ $labels.target }} writes keep failing; its log says why.
- alert: KeygateObjectsNotReady
  expr: max by (kind, reason) (keygate_operator_not_ready{namespace="NAMESPACE", reason!="AwaitingApproval"}) > 0
  for: 30m
  labels: {severity: info}
  annotations:
    summary: "{{ $value }} {{ $labels.kind }} objects are not Ready: {{ $labels.reason }}."
- alert: KeygateBackendFailing
  expr: >-
    sum by (api) (rate(keygate_gateway_refusals_total{namespace="NAMESPACE", reason=~"backend_.*|broken_.*|api_busy|loop"}[5m]))
    / sum by (api) (rate(keygate_gateway_calls_total{namespace="NAMESPACE"}[5m])) > 0.05
  for: 10m
  labels: {severity: warning}
  annotations:
    summary: Over 5% of the calls to Api {{ $labels.api }} get no answer from its backend.
- alert: KeygateGlobalPoliciesHeldBack
  expr: max(keygate_operator_global_policies_held_back{namespace="NAMESPACE"}) == 1
  for: 10m
  labels: {severity: warning}
  annotations:
    summary: A gateway is too old for the global policies, so they are not in force. See the Events of ConfigMap keygate-config.
- alert: KeygateGatewayFull
  expr: >-
    keygate_gateway_traffic_memory_bytes{namespace="NAMESPACE"}
    / keygate_gateway_traffic_memory_limit_bytes{namespace="NAMESPACE"} > 0.7
  for: 5m
  labels: {severity: warning}
  annotations:
    summary: Gateway {{ $labels.pod }} is close to refusing connections for lack of memory.
- alert: KeygateRedisAway
  expr: >-
    keygate_gateway_redis_up{namespace="NAMESPACE"} == 0
    or rate(keygate_gateway_redis_failures_total{namespace="NAMESPACE"}[5m]) > 0
  for: 10m
  labels: {severity: warning}
  annotations:
    summary: Gateway {{ $labels.pod }} cannot share its limits through Redis.
- alert: KeygateUsageUnsent
  expr: rate(keygate_gateway_usage_event_failures_total{namespace="NAMESPACE"}[5m]) > 0
  for: 15m
  labels: {severity: warning}
  annotations:
    summary: Gateway {{ $labels.pod }} cannot send usage events. It keeps them, and loses them if it is stopped.
- alert: KeygateUsageLost
  expr: increase(keygate_gateway_usage_dropped_total{namespace="NAMESPACE"}[1h]) > 0
  labels: {severity: warning}
  annotations:
    summary: Gateway {{ $labels.pod }} has dropped usage, so bills will be short.
