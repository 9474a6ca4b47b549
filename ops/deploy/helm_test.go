package deploy

import (
	"errors"
	"io"
	"path/filepath"
	"strings"
	"testing"

	"gopkg.in/yaml.v3"
)

const leastValues = "--set=store=s3://bucket/prefix,temporal.address=temporal.test:7233"

// statefulSet is what the tests read of one.
type statefulSet struct {
	Spec struct {
		Template struct {
			Spec struct {
				Containers []struct {
					Args []string
					Env  []struct {
						Name, Value string
						From        any `yaml:"valueFrom"`
					}
				}
			}
		}
	}
}

// podProcesses returns each container's process, with "1" for what Kubernetes fills in.
func podProcesses(t *testing.T, manifests string) (processes []process) {
	for decoder := yaml.NewDecoder(strings.NewReader(manifests)); ; {
		var set statefulSet
		err := decoder.Decode(&set)
		if errors.Is(err, io.EOF) {
			return processes
		}
		must(t, err)
		for _, container := range set.Spec.Template.Spec.Containers {
			p := process{container.Args, map[string]string{}}
			for _, variable := range container.Env {
				if p.env[variable.Name] = strings.ReplaceAll(variable.Value, "$(POD_NAME)", p.env["POD_NAME"]); variable.From != nil {
					p.env[variable.Name] = "1"
				}
			}
			processes = append(processes, p)
		}
	}
}

func TestScenarioHelmChartStartsEveryRole(t *testing.T) {
	t.Parallel()
	helm := conda(t, "kubernetes-helm", "helm")
	const allValues = leastValues + ",storeSecret=aws,temporal.caSecret=ca,temporal.clientSecret=client,temporal.tls=true," +
		"env.VARVE_LOG_LEVEL=debug,roles.pageserver.env.VARVE_MEMORY_BUDGET=8GB,roles.safekeeper.storageClass=fast"
	run(t, nil, helm, "lint", "--strict", "--kube-version=1.31.0", allValues, "helm/varve")
	for _, values := range []string{leastValues, allValues} {
		manifests := run(t, nil, helm, "template", "--kube-version=1.31.0", "--namespace=db", values, "one", "helm/varve")
		requireAccepted(t, podProcesses(t, manifests))
		if !strings.Contains(manifests, `"http://one-controller-1.one-controller.db.svc:7480,http://one-controller-2.one-controller.db.svc:7480"`) {
			t.Error("the nodes are not given both controllers")
		}
	}
	for values, want := range map[string]string{"--set=secret=mine": "store", leastValues + ",roles.safekeeper.replica=5": "replica"} {
		if _, complaint, err := try(t, nil, helm, "template", "--kube-version=1.31.0", values, "helm/varve"); err == nil || !strings.Contains(complaint, want) {
			t.Errorf("%s: %v: %s", values, err, complaint)
		}
	}
	version := strings.Fields(run(t, nil, filepath.Join(bin, "varve"), "version"))[1]
	if !strings.Contains(read(t, "helm/varve/Chart.yaml"), "appVersion: "+version+"\n") {
		t.Errorf("the chart is not of version %s", version)
	}
}
