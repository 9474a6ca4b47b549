package local

import (
	"cmp"
	"math"
	"math/rand/v2"
	"net"
	"strconv"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/rest"
)

// slot is a port's distance from the API's.
type slot int

const (
	slotAPI slot = iota
	slotUI
	slotSupervisor
	slotCatalog
	slotWorker
	slotCompute
	slotTemporal
	slotTemporalHistory
	slotTemporalMatching
	slotTemporalWorker
	slotTemporalMetrics
	slotGateway
	// From here each node id has four slots, so that more nodes move no port.
	slotPageserver
	slotPageserverData
	slotSafekeeper
	slotSafekeeperData

	slotsPerNode = 4
)

// Free ports are picked below Linux's ephemeral range, where an outgoing connection
// could take one while its process restarts.
const (
	firstPickedPort = 10240
	lastPickedPort  = 32767
	pickedAlignment = 32
	pickAttempts    = 100
)

func (s slot) of(id schemas.NodeID) slot { return s + slot(id-1)*slotsPerNode }

func (c Cluster) port(s slot) string    { return strconv.Itoa(c.Port + int(s)) }
func (c Cluster) address(s slot) string { return net.JoinHostPort("127.0.0.1", c.port(s)) }
func (c Cluster) url(s slot) string     { return "http://" + c.address(s) }

// API returns the controller's URL.
func (c Cluster) API() string { return c.url(slotAPI) }

func (c Cluster) slotCount() int {
	return int(slotPageserver) + slotsPerNode*max(c.Pageservers, c.Safekeepers)
}

func (c *Cluster) planPort(wish *int) error {
	switch {
	case wish == nil:
		c.Port = cmp.Or(c.Port, DefaultPort)
	case *wish != 0:
		c.Port = *wish
	case c.Port == 0:
		return c.pickPorts()
	}
	if highest := math.MaxUint16 + 1 - c.slotCount(); c.Port < 1 || c.Port > highest {
		return schemas.Errorf(schemas.CodeInvalid, "a cluster cannot start at port %d: give --port a number up to %d, or 0 to pick free ports", c.Port, highest)
	}
	return nil
}

func (c *Cluster) pickPorts() (err error) {
	for range pickAttempts {
		c.Port = firstPickedPort + pickedAlignment*rand.N((lastPickedPort-firstPickedPort-c.slotCount())/pickedAlignment)
		if err = c.checkPorts(); err == nil {
			break
		}
	}
	return err
}

func (c Cluster) checkPorts() error {
	for s := range slot(c.slotCount()) {
		listener, err := rest.Listen(c.address(s))
		if err != nil {
			return schemas.Errorf(schemas.CodeOf(err), "%w with --port (the cluster needs %d to %d)", err, c.Port, c.Port+c.slotCount()-1)
		}
		if err := listener.Close(); err != nil {
			return err
		}
	}
	return nil
}
