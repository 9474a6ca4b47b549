package control

import (
	"strings"

	"github.com/pgvarve/varve/schemas"
)

const (
	initSuffix = "_init"
	// firstUnloggedLSN is where the counter that stamps unlogged pages starts after a crash.
	firstUnloggedLSN = 1000
)

// CleanStartAt is StartAt for a server that is to believe that it was shut down cleanly,
// and so reads its statistics. It will not reset unlogged relations: use ResetUnlogged.
func CleanStartAt(snapshot schemas.Snapshot) (Start, error) {
	start, err := StartAt(snapshot)
	if err != nil {
		return start, err
	}
	f, err := Parse(start.Control)
	f.State, f.UnloggedLSN = stateShutDown, firstUnloggedLSN
	start.Control = f.Encode()
	return start, err
}

// ResetUnlogged returns the files as crash recovery would leave them: a relation that has
// an init fork has those pages as its main fork too, and no other fork.
func ResetUnlogged(files []schemas.RelationFile) []schemas.RelationFile {
	unlogged := map[schemas.RelTag]bool{}
	for _, file := range files {
		if file.Tag.Fork == schemas.ForkInit {
			unlogged[file.Tag] = true
		}
	}
	reset := make([]schemas.RelationFile, 0, len(files)+len(unlogged))
	for _, file := range files {
		initFork := file.Tag
		initFork.Fork = schemas.ForkInit
		if file.Tag == initFork {
			main := file
			main.Path = strings.TrimSuffix(file.Path, initSuffix)
			reset = append(reset, main, file)
		} else if !unlogged[initFork] {
			reset = append(reset, file)
		}
	}
	return reset
}
