# Tools are installed into .tools at these versions, outside go.mod.
GOLANGCI_LINT := github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v2.15.0
WORKFLOWCHECK := go.temporal.io/sdk/contrib/tools/workflowcheck@v0.6.0
VERSITYGW     := github.com/versity/versitygw/cmd/versitygw@v1.8.0
# The scenarios' other versions of PostgreSQL, from conda-forge.
POSTGRESQL    := postgresql=16.14 postgresql=17.10 postgresql=18.6
# The tools that check ops/deploy, from there too.
DEPLOY_TOOLS  := kubernetes-helm=4.2.0 docker-compose=5.5.1
DIST          := dist

export AWS_EC2_METADATA_DISABLED := true
# Every target compiles one way, so all of them, in any checkout, share one build cache.
# With VCS stamps or debug tables, every commit would relink the Temporal server, and slowly.
export GOFLAGS := -trimpath -buildvcs=false -ldflags=-w -gcflags=all=-dwarf=false

.PHONY: build dist docs demo test scenarios lint bench soak packages test-packages clean
.NOTPARALLEL:

build:
	@test -x bin/varve-temporal || echo "The first build compiles the Temporal server, which takes several minutes."
	go build -o bin/ ./ops/cmd/...

dist: build
	@ops/scripts/dist.sh "$(DIST)"

# Rewrites docs/cli.md, docs/api.md and schemas/openapi.yaml.
docs:
	go test -vet=off -run=IsCurrent ./ops/internal/cli ./services/controller/internal/api -update

demo: packages build
	@ops/scripts/demo.sh

# lint runs vet.
test: test-packages build
	go test -count=1 -timeout=45m -vet=off -skip='^TestScenario' ./...

SCENARIO_PACKAGES = $(sort $(dir $(shell grep -rl --include='*_test.go' '^func TestScenario' .)))

# The tests that would take `make test` past 15 minutes on two cores. CI runs them too.
scenarios: test-packages build
	@ops/scripts/conda.sh $(POSTGRESQL) $(DEPLOY_TOOLS) >/dev/null
	go test -count=1 -timeout=60m -vet=off -run='^TestScenario' $(SCENARIO_PACKAGES)

lint: .tools/golangci-lint .tools/workflowcheck
	go build ./...
	go vet ./...
	.tools/golangci-lint run --build-tags=soak ./...
	.tools/workflowcheck ./workflows/...

bench: packages build
	go run ./ops/bench $(BENCH_FLAGS)

soak: scenarios
	VARVE_SIM_SEEDS=1000000 go test -count=1 -timeout=2h -run=NoSchedule ./services/safekeeper/internal/consensus
	VARVE_SIM_MUTANTS=1 go test -count=1 -timeout=1h -run=Catches ./services/safekeeper/internal/consensus
	VARVE_MODEL_LARGE=1 go test -count=1 -timeout=1h ./ops/models
	go test -count=1 -timeout=1h -tags=soak -run=GoInstall ./ops/e2e
	go test -count=1 -timeout=1h -tags=soak -run=TenThousand ./worker
	go test -count=1 -timeout=3h -tags=soak -v -run=SoakDrain ./ops/e2e
	go test -count=10 -timeout=3h -run='Survive|Relocat' ./ops/e2e
	VARVE_PATIENT_KILLS=1 go test -count=1 -timeout=2h -tags=soak -run='Failover|Upkeep|SoakSafekeepers|LostCatalog' ./ops/e2e
	VARVE_SEEDS=1-50 go test -count=1 -timeout=4h -tags=soak -run='OverOneGiB|RestartFromStorage|InAnyOrder' ./ops/e2e

packages:
	@ops/scripts/packages.sh postgresql-15 postgresql-client-15 fuse3

test-packages: packages .tools/versitygw .tools/promtool
	@ops/scripts/packages.sh ansible-core chromium spin gcc systemd

.tools/promtool:
	@ops/scripts/promtool.sh $@

.tools/golangci-lint: TOOL := $(GOLANGCI_LINT)
.tools/workflowcheck: TOOL := $(WORKFLOWCHECK)
.tools/versitygw: TOOL := $(VERSITYGW)
.tools/%: Makefile
	GOBIN="$(CURDIR)/.tools" go install $(TOOL)
	@touch $@

clean:
	rm -rf bin dist .tools
