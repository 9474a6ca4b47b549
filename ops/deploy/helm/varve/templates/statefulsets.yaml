{{- range $role, $own := .Values.roles }}
{{- $it := dict "root" $ "role" $role }}
{{- $isNode := not (has $role (list "controller" "worker")) }}
{{- $secrets := dict }}
{{- if not $isNode }}
{{- with $.Values.temporal.caSecret }}{{ $_ := set $secrets "temporal-ca" . }}{{ end }}
{{- with $.Values.temporal.clientSecret }}{{ $_ := set $secrets "temporal-client" . }}{{ end }}
{{- end }}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: {{ include "varve.name" $it }}
  labels: {{- include "varve.labels" $it | nindent 4 }}
spec:
  serviceName: {{ include "varve.name" $it }}
  replicas: {{ $own.replicas }}
  ordinals: {start: 1}
  podManagementPolicy: Parallel
  selector:
    matchLabels: {{- include "varve.labels" $it | nindent 6 }}
  template:
    metadata:
      labels: {{- include "varve.labels" $it | nindent 8 }}
    spec:
      enableServiceLinks: false
      terminationGracePeriodSeconds: 15
      {{- if ne $role "compute" }}
      serviceAccountName: {{ $.Values.serviceAccountName | quote }}
      securityContext: {runAsNonRoot: true, runAsUser: 7480, runAsGroup: 7480, fsGroup: 7480, fsGroupChangePolicy: OnRootMismatch}
      {{- else }}
      # A tenant's superuser can run programs in this pod.
      automountServiceAccountToken: false
      {{- end }}
      imagePullSecrets: {{ toJson $.Values.image.pullSecrets }}
      nodeSelector: {{ default (dict) $own.nodeSelector | toJson }}
      tolerations: {{ default (list) $own.tolerations | toJson }}
      {{- if eq $role "safekeeper" }}
      # Two on one machine would be a quorum with one disk.
      affinity:
        podAntiAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            - topologyKey: kubernetes.io/hostname
              labelSelector:
                matchLabels: {{- include "varve.labels" $it | nindent 18 }}
      {{- else }}
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {{- include "varve.labels" $it | nindent 14 }}
      {{- end }}
      containers:
        - name: {{ $role }}
          image: "{{ $.Values.image.repository }}:{{ $.Values.image.tag | default $.Chart.AppVersion }}"
          args: [serve, {{ $role }}]
          env: {{- include "varve.env" $it | nindent 12 }}
          {{- if and $.Values.storeSecret (ne $role "compute") }}
          envFrom: [{secretRef: {name: {{ $.Values.storeSecret | quote }}}}]
          {{- end }}
          ports:
            - {name: api, containerPort: 7480}
            {{- if $isNode }}
            - {name: data, containerPort: {{ include "varve.dataPort" $it }}}
            {{- end }}
          readinessProbe: {httpGet: {path: /readyz, port: api}, timeoutSeconds: 6}
          livenessProbe: {httpGet: {path: /healthz, port: api}, timeoutSeconds: 6, failureThreshold: 6}
          resources: {{ default (dict) $own.resources | toJson }}
          {{- if eq $role "compute" }}
          # It mounts FUSE, and gives each tenant a user id.
          securityContext: {privileged: true, runAsUser: 0, runAsGroup: 0}
          {{- else }}
          securityContext: {allowPrivilegeEscalation: false, readOnlyRootFilesystem: true, capabilities: {drop: [ALL]}}
          {{- end }}
          volumeMounts:
            - {name: scratch, mountPath: {{ eq $role "compute" | ternary "/dev/shm" "/tmp" }}}
            {{- if $isNode }}
            - {name: data, mountPath: /var/lib/varve}
            {{- end }}
            {{- range $name, $_ := $secrets }}
            - {name: {{ $name }}, mountPath: /etc/varve/{{ $name }}, readOnly: true}
            {{- end }}
      volumes:
        - {name: scratch, emptyDir: {medium: {{ eq $role "compute" | ternary "Memory" "" | quote }}}}
        {{- range $name, $secret := $secrets }}
        - {name: {{ $name }}, secret: {secretName: {{ $secret | quote }}}}
        {{- end }}
  {{- if $isNode }}
  volumeClaimTemplates:
    - metadata: {name: data}
      spec:
        accessModes: [ReadWriteOnce]
        {{- with $own.storageClass }}
        storageClassName: {{ quote . }}
        {{- end }}
        resources: {requests: {storage: {{ $own.disk | quote }}}}
  {{- end }}
{{- end }}
