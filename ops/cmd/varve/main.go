// Command varve is Varve's command line, and every one of its server roles.
package main

import (
	"os"

	"github.com/pgvarve/varve/ops/internal/cli"
)

func main() { os.Exit(cli.Main(os.Args[1:])) }
