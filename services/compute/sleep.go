package compute

import (
	"context"
	"crypto/tls"
	"errors"
	"net"
	"net/http"
	"strconv"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/compute/client"
	"github.com/pgvarve/varve/services/compute/internal/endpoint"
	"github.com/pgvarve/varve/services/compute/internal/gateway"
	"github.com/pgvarve/varve/services/rest"
)

// openGateway serves the stable URLs, if the agent has an address for them, until stop.
// It returns the node as others reach it.
func (a *agent) openGateway(api net.Addr) (self schemas.Node, stop func(), err error) {
	if a.config.DataListen == "" {
		return a.config.Self(api, nil), func() {}, nil
	}
	listener, err := rest.Listen(a.config.DataListen)
	if err != nil {
		return self, nil, err
	}
	self = a.config.Self(api, listener.Addr())
	certificate, err := a.certificate(self.Data)
	if err != nil {
		return self, nil, errors.Join(err, listener.Close())
	}
	ctx, cancel := context.WithCancel(context.Background())
	ended := make(chan struct{})
	go func() {
		defer close(ended)
		gateway.New(&a.doors, gateway.Config{Certificate: certificate, Await: a.await, Wake: a.wake}).Serve(ctx, listener)
	}()
	return self, func() { cancel(); <-ended }, nil
}

func (a *agent) certificate(address string) (tls.Certificate, error) {
	if a.config.GatewayCert == "" && a.config.GatewayKey == "" {
		host, _, _ := net.SplitHostPort(address) // Self has put it together.
		return gateway.OwnCertificate(a.config.Dir, host)
	}
	certificate, err := tls.LoadX509KeyPair(a.config.GatewayCert, a.config.GatewayKey)
	if err != nil {
		return certificate, schemas.Errorf(schemas.CodeInvalid, "cannot use the gateway's certificate (%w): give both --gateway-cert and --gateway-key as PEM files, or neither", err)
	}
	return certificate, nil
}

func (a *agent) await(ctx context.Context, ref schemas.TimelineRef) (address string, err error) {
	err = a.with(ref, func(s *endpoint.Supervisor) error {
		status, err := s.Await(ctx)
		address = net.JoinHostPort(status.Host, strconv.Itoa(status.Port))
		return err
	})
	return address, err
}

func (a *agent) wake(ctx context.Context, key schemas.BranchKey) error {
	return a.controller.Wake(ctx, schemas.WakeRequest{BranchKey: key, Node: a.config.ID})
}

// suspend shuts the door before it stops the endpoint, so a client either keeps the
// endpoint awake or wakes the next one.
func (a *agent) suspend(r *http.Request, request client.SuspendRequest) (stopped bool, err error) {
	ref := request.Timeline
	if request.Idle <= 0 {
		return false, schemas.Errorf(schemas.CodeInvalid, "an endpoint cannot be idle for %s: give a time above zero", request.Idle)
	}
	err = a.with(ref, func(s *endpoint.Supervisor) error {
		if status, _ := s.Status(); status.State == schemas.EndpointRunning {
			if used, err := gateway.HasClients(status.Port); used || err != nil {
				a.doors.Touch(ref)
				return err
			}
		}
		if stopped = a.doors.ShutIfIdle(ref, request.Idle); !stopped {
			return nil
		}
		return s.Stop(context.WithoutCancel(r.Context()))
	})
	return stopped, err
}
