{{- range $role := list "controller" "worker" "pageserver" "safekeeper" }}
{{- $it := dict "root" $ "role" $role }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: {{ include "varve.name" $it }}
  labels: {{- include "varve.labels" $it | nindent 4 }}
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {{- include "varve.labels" $it | nindent 6 }}
{{- end }}
