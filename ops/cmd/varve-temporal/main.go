// Command varve-temporal is the Temporal server, on SQLite, and the Temporal UI
// that `varve up` starts. It listens on loopback only.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"syscall"

	uiserver "github.com/temporalio/ui-server/v2/server"
	uiconfig "github.com/temporalio/ui-server/v2/server/config"
	uioptions "github.com/temporalio/ui-server/v2/server/server_options"
)

const (
	loopback  = "127.0.0.1"
	namespace = "varve"
)

type options struct {
	dir    string
	uiPort int
	ports  servicePorts
}

func main() {
	var o options
	flag.StringVar(&o.dir, "dir", "", "folder for the SQLite database")
	flag.IntVar(&o.uiPort, "ui-port", 0, "port of the web UI")
	flag.IntVar(&o.ports.frontend, "port", 0, "port of the gRPC API")
	flag.IntVar(&o.ports.history, "history-port", 0, "port of the history service")
	flag.IntVar(&o.ports.matching, "matching-port", 0, "port of the matching service")
	flag.IntVar(&o.ports.worker, "worker-port", 0, "port of the system worker")
	flag.IntVar(&o.ports.metrics, "metrics-port", 0, "port of /metrics")
	flag.Parse()
	if o.dir == "" || o.uiPort == 0 || !o.ports.complete() {
		fmt.Fprintln(os.Stderr, "varve-temporal needs --dir and every port; `varve up` starts it with them")
		flag.Usage()
		os.Exit(2)
	}
	if err := run(o); err != nil {
		fmt.Fprintln(os.Stderr, "varve-temporal:", err)
		os.Exit(1)
	}
}

func run(o options) error {
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGINT, syscall.SIGTERM)
	defer stop()

	server, err := newServer(o.dir, o.ports)
	if err != nil {
		return err
	}
	if err := server.Start(); err != nil {
		return fmt.Errorf("start the server: %w", err)
	}

	// The UI listens last, so an answer from it means that the server is up.
	ui := uiserver.NewServer(uioptions.WithConfigProvider(&uiconfig.Config{
		TemporalGRPCAddress: address(o.ports.frontend),
		Host:                loopback,
		Port:                o.uiPort,
		EnableUI:            true,
		DefaultNamespace:    namespace,
		CORS:                uiconfig.CORS{CookieInsecure: true}, // The UI is served over plain HTTP.
		DisableNewsFetch:    true,
		NotifyOnNewVersion:  false,
		HideLogs:            true,
	}))
	failed := make(chan error, 1)
	go func() { failed <- ui.Start() }()
	select {
	case err = <-failed:
	case <-ctx.Done():
		ui.Stop()
	}
	return errors.Join(err, server.Stop())
}
