# Each replica serves one scanner, with its own disk and its own Service. To add a scanner, raise
# replicas and copy a Service. Scanners are not interchangeable, so nothing balances between them.
#
#   kubectl create secret generic boldstream-keys --from-file=keys/service.key \
#     --from-file=keys/service.key_secret --from-file=keys/token
#   kubectl create configmap boldstream-allowed --from-file=keys/allowed
#
# With cgroup v2, a lab's analysis that runs out of memory takes the whole container with it,
# unless the node's kubelet has singleProcessOOMKill: true.
apiVersion: apps/v1
kind: StatefulSet
metadata: {name: boldstream}
spec:
  serviceName: boldstream
  replicas: 2
  podManagementPolicy: Parallel
  # Upgrade by deleting a pod while its scanner is idle.
  updateStrategy: {type: OnDelete}
  selector:
    matchLabels: {app: boldstream}
  template:
    metadata:
      labels: {app: boldstream}
    spec:
      terminationGracePeriodSeconds: 120
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      # The pod's disk starts empty, and the node's processor may differ from the last one's.
      initContainers:
        - name: compile
          image: boldstream:0.1.0
          args: [compile]
          resources:
            requests: {cpu: "2", memory: 2Gi}
            limits: {memory: 6Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: data, mountPath: /data}
            - {name: tmp, mountPath: /tmp}
      containers:
        - name: boldstream
          image: boldstream:0.1.0
          env:
            # The console refuses any other name. Add the DNS names that you give to the Services.
            - {name: BOLDSTREAM_HTTP_HOSTS, value: "boldstream-prisma boldstream-terra"}
          ports:
            - {name: input, containerPort: 5555}
            - {name: output, containerPort: 5556}
            - {name: http, containerPort: 8765}
          # No CPU limit: being throttled would delay volumes.
          resources:
            requests: {cpu: "2", memory: 2Gi}
            limits: {memory: 6Gi}
          # An httpGet probe would have to know whether TLS is on.
          startupProbe:
            exec: {command: [boldstream, health]}
            periodSeconds: 5
            timeoutSeconds: 10
            failureThreshold: 120
          livenessProbe:
            exec: {command: [boldstream, health]}
            periodSeconds: 20
            timeoutSeconds: 10
            failureThreshold: 3
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: data, mountPath: /data}
            - {name: keys, mountPath: /keys, readOnly: true}
            - {name: allowed, mountPath: /keys/allowed, readOnly: true}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: tmp
          emptyDir: {}
        - name: keys
          secret: {secretName: boldstream-keys, defaultMode: 0440}
        - name: allowed
          configMap: {name: boldstream-allowed}
  volumeClaimTemplates:
    - metadata: {name: data}
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 200Gi}
---
apiVersion: v1
kind: Service
metadata: {name: boldstream-prisma}
spec:
  type: LoadBalancer
  selector: {statefulset.kubernetes.io/pod-name: boldstream-0}
  ports:
    - {name: input, port: 5555}
    - {name: output, port: 5556}
    - {name: http, port: 8765}
---
apiVersion: v1
kind: Service
metadata: {name: boldstream-terra}
spec:
  type: LoadBalancer
  selector: {statefulset.kubernetes.io/pod-name: boldstream-1}
  ports:
    - {name: input, port: 5555}
    - {name: output, port: 5556}
    - {name: http, port: 8765}
