// Package pageserver turns committed WAL into layer files in the object store, and
// serves any page at any LSN. Its folder is only a cache, and may be deleted
// whenever the process is down.
package pageserver

import (
	"cmp"
	"context"
	"net"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/pgvarve/varve/schemas"
	controller "github.com/pgvarve/varve/services/controller/client"
	"github.com/pgvarve/varve/services/durable"
	"github.com/pgvarve/varve/services/objectstore"
	"github.com/pgvarve/varve/services/pageserver/client"
	"github.com/pgvarve/varve/services/pageserver/internal/metrics"
	"github.com/pgvarve/varve/services/pageserver/internal/partition"
	"github.com/pgvarve/varve/services/pageserver/internal/protocol"
	"github.com/pgvarve/varve/services/rest"
	safekeeper "github.com/pgvarve/varve/services/safekeeper/client"
)

const (
	// DefaultMemoryBudget is the MemoryBudget of a Config that gives none.
	DefaultMemoryBudget = 512 << 20
	// A branch or a move waits for at most this much to be flushed and uploaded.
	defaultCheckpointDistance = 32 << 20
	// leaseGrace lets every holder of a lease come to its next renewal, notice that the
	// last pageserver hangs, and ask for the route. The last two take about 3 s at worst.
	leaseGrace = protocol.LeaseRenewal + 5*time.Second
	// putSettle is ample for a store to finish a PUT whose sender has gone. None promises a bound.
	putSettle            = 3 * time.Second
	smallestMemoryBudget = 1 << 20
)

// Config is what a pageserver runs with.
type Config struct {
	rest.NodeConfig
	Store objectstore.Store
	// MemoryBudget bounds in-memory layers, cached blocks and reads in flight,
	// and leaves room for their garbage. Zero means 512 MiB.
	MemoryBudget int64
	// OwnsProcess holds Go's whole heap to the memory budget too.
	OwnsProcess bool
	// DiskBudget bounds the bytes of local layer files. Zero means half of the file system.
	DiskBudget int64
	// CheckpointDistance is how many bytes of WAL, or of memory, fill a layer. Zero
	// means 32 MiB.
	CheckpointDistance int64
	// FlushOnStop is how long a stop may take to commit all that has been ingested. The
	// safekeepers keep the WAL of what is left.
	FlushOnStop time.Duration
}

// Run serves until ctx ends.
func Run(ctx context.Context, config Config) error {
	config.MemoryBudget = cmp.Or(config.MemoryBudget, DefaultMemoryBudget)
	config.CheckpointDistance = cmp.Or(config.CheckpointDistance, defaultCheckpointDistance)
	if err := config.check(); err != nil {
		return err
	}
	if err := durable.MkdirAll(config.Dir, 0o700); err != nil {
		return err
	}
	lock, err := durable.Lock(config.Dir)
	if err != nil {
		return err
	}
	defer lock.Close()
	api, err := rest.Listen(config.Listen)
	if err != nil {
		return err
	}
	defer api.Close()
	data, err := rest.Listen(config.DataListen)
	if err != nil {
		return err
	}
	defer data.Close()

	shares, err := config.divide()
	if err != nil {
		return err
	}
	upcalls := controller.New(config.Controller, config.Token)
	backlog := &safekeeper.Backlog{}
	s := &server{token: config.Token, backlog: backlog, store: config.Store, reads: shares.reads, partitions: partition.NewSet(partition.Env{
		Node: config.ID, Dir: config.Dir, Store: config.Store, Controller: upcalls, Follow: follow(config.Token, backlog), Format: postgresFormat{},
		MemoryBudget: shares.layers, CheckpointDistance: config.CheckpointDistance, Disk: shares.disk, LeaseGrace: leaseGrace,
		Heatmap: heatmapFrom(config.Token), PutSettle: putSettle,
	})}
	s.flushOnStop = config.FlushOnStop
	defer metrics.Observe(s.observe)()
	s.stayRegistered = func(ctx context.Context, again func(context.Context) error) error {
		return upcalls.StayRegistered(ctx, schemas.RolePageserver, config.ID, again)
	}
	return s.serve(ctx, api, data, func(ctx context.Context) (schemas.Assignment, error) {
		return upcalls.Register(ctx, schemas.RolePageserver, config.Self(api.Addr(), data.Addr()))
	})
}

func (c *Config) check() error {
	switch {
	case c.ID == 0 || c.Dir == "" || c.Listen == "" || c.DataListen == "" || c.Controller == "" || c.Token == "" || c.Store == nil:
		return schemas.Errorf(schemas.CodeInvalid,
			"a pageserver needs an id, a folder, two addresses to listen on, the controller's URL, the token and an object store: see `varve serve pageserver --help`")
	case c.MemoryBudget < smallestMemoryBudget || c.CheckpointDistance < 0:
		return schemas.Errorf(schemas.CodeInvalid, "a memory budget of %d bytes and a checkpoint distance of %d cannot work: give at least %d and 1",
			c.MemoryBudget, c.CheckpointDistance, smallestMemoryBudget)
	}
	return nil
}

func follow(token schemas.Secret, backlog *safekeeper.Backlog) partition.Follow {
	return func(ctx context.Context, source safekeeper.FollowConfig, deliver func(schemas.LSN, []byte) error) error {
		source.Token, source.Backlog = token, backlog
		return safekeeper.Follow(ctx, source, deliver)
	}
}

func heatmapFrom(token schemas.Secret) func(context.Context, string, schemas.PartitionRef) (client.Heatmap, error) {
	return func(ctx context.Context, holder string, ref schemas.PartitionRef) (client.Heatmap, error) {
		return client.New(schemas.Node{API: holder}, token).Heatmap(ctx, ref)
	}
}

// server puts the two protocols in front of a process's partitions.
type server struct {
	token      schemas.Secret
	store      objectstore.Store
	partitions *partition.Set
	reads      readBudget
	backlog    *safekeeper.Backlog

	stayRegistered func(ctx context.Context, again func(context.Context) error) error // Nil to register only once.
	flushOnStop    time.Duration
}

func (s *server) ready() error { return cmp.Or(objectstore.Health(s.store), s.partitions.Ready()) }

func (s *server) serve(ctx context.Context, api, data net.Listener, register func(context.Context) (schemas.Assignment, error)) error {
	defer s.partitions.Close()
	serving, stop := s.outliving(ctx)
	defer stop()
	group, running := errgroup.WithContext(serving)
	group.Go(func() error { return s.api().Serve(running, api) })
	group.Go(func() error { return s.servePages(running, data) })
	group.Go(func() error { return s.belong(running, register) })
	if err := group.Wait(); ctx.Err() == nil {
		return err
	}
	return nil
}
