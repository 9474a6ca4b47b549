package deploy

import (
	"encoding/json"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
)

func TestScenarioComposeFileStartsEveryRole(t *testing.T) {
	t.Parallel()
	compose, args := conda(t, "docker-compose", "docker-compose"), []string{"--file=docker/compose.yaml", "config", "--format=json"}
	if _, complaint, err := try(t, nil, compose, args...); err == nil || !strings.Contains(complaint, "set it to") {
		t.Errorf("with no secrets: %v: %s", err, complaint)
	}
	var config struct {
		Services map[string]struct {
			Image       string
			Command     []string
			Environment map[string]string
			Build       *struct{ Context, Dockerfile string }
		}
	}
	must(t, json.Unmarshal([]byte(run(t, []string{"VARVE_TOKEN=a", "CATALOG_PASSWORD=b", "STORE_SECRET=c"}, compose, args...)), &config))
	var processes []process
	for _, service := range config.Services {
		if service.Build != nil {
			read(t, service.Build.Context, service.Build.Dockerfile)
		}
		if service.Image == "varve" {
			service.Environment["VARVE_DIR"] = regexp.MustCompile(`(?m)^ENV VARVE_DIR=(.+)`).FindStringSubmatch(read(t, "docker/Dockerfile"))[1]
			processes = append(processes, process{service.Command, service.Environment})
		}
	}
	requireAccepted(t, processes)
}

func TestDockerfileHasAllThatTheBuildNeeds(t *testing.T) {
	t.Parallel()
	dockerfile := strings.ReplaceAll(read(t, "docker/Dockerfile"), "\\\n", "")
	goVersion := regexp.MustCompile(`(?m)^go (.+)`).FindStringSubmatch(read(t, "../../go.mod"))[1]
	if !strings.Contains(dockerfile, "FROM golang:"+goVersion+"-") {
		t.Errorf("it does not build with Go %s", goVersion)
	}
	var copied []string
	for line := range strings.Lines(dockerfile) {
		switch instruction, rest, _ := strings.Cut(strings.TrimSpace(line), " "); instruction {
		case "COPY":
			if words := strings.Fields(rest); !strings.HasPrefix(rest, "--from=") {
				copied = append(copied, words[:len(words)-1]...)
			}
		case "RUN":
			run(t, nil, "sh", "-nc", "--", rest)
		case "ENTRYPOINT", "CMD": // Anything else would be given to a shell, which passes no signal on.
			must(t, json.Unmarshal([]byte(rest), new([]string)))
		case "", "#", "FROM", "WORKDIR", "USER", "ENV":
		default:
			t.Errorf("unknown instruction: %s", line)
		}
	}
	for _, source := range copied {
		_, err := os.Stat(filepath.Join("../..", source))
		must(t, err)
	}
	for folder := range strings.FieldsSeq(run(t, nil, "grep", "-rohP", "--include=*.go", "--exclude=*_test.go", `"github.com/pgvarve/varve/\K\w+`, "../..")) {
		if !slices.Contains(copied, folder) {
			t.Fatalf("it does not copy %s", folder)
		}
	}
}
