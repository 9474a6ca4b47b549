package worker

import (
	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/workflows"
)

func init() { more[schemas.WorkflowRecover] = workflows.Recover }
