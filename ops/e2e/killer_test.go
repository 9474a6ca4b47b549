package e2e

import (
	"context"
	"fmt"
	"maps"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	failurepb "go.temporal.io/api/failure/v1"
	"go.temporal.io/api/proxy"
	"go.temporal.io/api/workflowservice/v1"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/status"

	"github.com/pgvarve/varve/schemas"
)

// killer is a proxy between a real worker and Temporal. When the worker first reports that
// a step is done, it gets SIGKILL, and Temporal never hears the report. Another worker starts.
//
// Temporal would notice each death after four seconds with no heartbeat. Unless the killer is
// patient, it fails the dead worker's attempts at once instead, to the same effect.
type killer struct {
	workflowservice.WorkflowServiceServer
	c         *cluster
	args, env []string // Of each worker.
	patient   bool

	mu       sync.Mutex
	worker   *exec.Cmd
	attempts map[string]*workflowservice.PollActivityTaskQueueResponse // Of the living worker, by token.
	spent    map[string]bool                                           // The steps that have had their kill.
	killedAt []string
}

// killWorkerAtEachStep kills the worker once at each step of every workflow, until the function
// that it returns is called. That gives the steps, each as "Relocate/CutOver".
// VARVE_PATIENT_KILLS=1 leaves it to Temporal to notice the deaths.
func (c *cluster) killWorkerAtEachStep() (end func() []string) {
	c.t.Helper()
	const flag = "--temporal="
	args, settings := c.workerArgs(), c.settings()
	at := slices.IndexFunc(args, func(arg string) bool { return strings.HasPrefix(arg, flag) })
	upstream, err := grpc.NewClient(strings.TrimPrefix(args[at], flag), grpc.WithTransportCredentials(insecure.NewCredentials()))
	must(c.t, err)
	forwarder, err := proxy.NewWorkflowServiceProxyServer(proxy.WorkflowServiceProxyOptions{Client: workflowservice.NewWorkflowServiceClient(upstream)})
	must(c.t, err)
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(c.t, err)
	args[at] = flag + listener.Addr().String()
	k := &killer{
		WorkflowServiceServer: forwarder, c: c, patient: os.Getenv("VARVE_PATIENT_KILLS") != "", spent: map[string]bool{},
		args: args, env: []string{"VARVE_TOKEN=" + string(settings.Token), "VARVE_CATALOG=" + string(settings.CatalogURL())},
	}
	server := grpc.NewServer()
	workflowservice.RegisterWorkflowServiceServer(server, k)
	go func() { _ = server.Serve(listener) }() // It ends with Stop.

	c.kill(schemas.RoleWorker, 1)
	k.mu.Lock()
	defer k.mu.Unlock()
	k.startWorker()
	stop := sync.OnceFunc(func() {
		server.Stop()
		k.mu.Lock()
		defer k.mu.Unlock()
		k.killWorker()
		upstream.Close()
	})
	c.t.Cleanup(stop)
	return func() []string {
		stop()
		c.start(schemas.RoleWorker, 1)
		return k.killedAt
	}
}

// workerArgs returns those that the cluster's own worker runs with.
func (c *cluster) workerArgs() []string {
	text, err := os.ReadFile(fmt.Sprintf("/proc/%d/cmdline", c.process(schemas.RoleWorker, 1).PID))
	must(c.t, err)
	return strings.Split(strings.TrimSuffix(string(text), "\x00"), "\x00")[1:]
}

func (k *killer) startWorker() {
	log, err := os.OpenFile(filepath.Join(k.c.Dir, "logs", "killed-workers.log"), os.O_CREATE|os.O_APPEND|os.O_WRONLY, 0o600)
	if err != nil {
		k.c.t.Error(err)
		return
	}
	defer log.Close()
	worker := k.c.Command(context.Background(), k.args...)
	worker.Env, worker.Stdout, worker.Stderr = append(worker.Env, k.env...), log, log
	if err := worker.Start(); err != nil {
		k.c.t.Error(err)
		return
	}
	k.worker, k.attempts = worker, map[string]*workflowservice.PollActivityTaskQueueResponse{}
}

func (k *killer) killWorker() {
	if k.worker == nil {
		return
	}
	_ = k.worker.Process.Kill() // It fails only if the worker has died by itself.
	if _ = k.worker.Wait(); k.worker.ProcessState.Exited() {
		k.c.t.Errorf("the worker ended by itself: %v", k.worker.ProcessState)
	}
	k.worker = nil
}

func (k *killer) PollActivityTaskQueue(ctx context.Context, in *workflowservice.PollActivityTaskQueueRequest) (*workflowservice.PollActivityTaskQueueResponse, error) {
	task, err := k.WorkflowServiceServer.PollActivityTaskQueue(ctx, in)
	k.note(task)
	return task, err
}

func (k *killer) note(tasks ...*workflowservice.PollActivityTaskQueueResponse) {
	k.mu.Lock()
	defer k.mu.Unlock()
	for _, task := range tasks {
		if token := task.GetTaskToken(); len(token) > 0 {
			k.attempts[string(token)] = task
		}
	}
}

// RespondWorkflowTaskCompleted keeps the next task from waiting for this same worker.
func (k *killer) RespondWorkflowTaskCompleted(ctx context.Context, in *workflowservice.RespondWorkflowTaskCompletedRequest) (*workflowservice.RespondWorkflowTaskCompletedResponse, error) {
	if !k.patient {
		in.StickyAttributes = nil
	}
	reply, err := k.WorkflowServiceServer.RespondWorkflowTaskCompleted(ctx, in)
	k.note(reply.GetActivityTasks()...) // Temporal may hand the new attempts out at once.
	return reply, err
}

func (k *killer) RespondActivityTaskCompleted(ctx context.Context, in *workflowservice.RespondActivityTaskCompletedRequest) (*workflowservice.RespondActivityTaskCompletedResponse, error) {
	orphans, killed := k.strike(in.GetTaskToken())
	if !killed {
		return k.WorkflowServiceServer.RespondActivityTaskCompleted(ctx, in)
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 10*time.Second)
	defer cancel()
	for _, token := range orphans {
		// If this is refused, the attempt has ended, or will time out.
		_, _ = k.RespondActivityTaskFailed(ctx, &workflowservice.RespondActivityTaskFailedRequest{
			Namespace: in.GetNamespace(), TaskToken: []byte(token), Failure: &failurepb.Failure{Message: "the worker was killed"},
		})
	}
	return nil, status.Error(codes.Unavailable, "the worker was killed")
}

// strike replaces the worker, unless this step has had its kill, and returns the attempts to fail.
func (k *killer) strike(token []byte) (orphans []string, killed bool) {
	k.mu.Lock()
	defer k.mu.Unlock()
	task := k.attempts[string(token)]
	step := task.GetWorkflowExecution().GetRunId() + task.GetActivityId()
	if task == nil || k.spent[step] || k.worker == nil {
		delete(k.attempts, string(token))
		return nil, false
	}
	k.spent[step] = true
	k.killedAt = append(k.killedAt, task.GetWorkflowType().GetName()+"/"+task.GetActivityType().GetName())
	if !k.patient {
		orphans = slices.Collect(maps.Keys(k.attempts))
	}
	k.killWorker()
	k.startWorker()
	return orphans, true
}
