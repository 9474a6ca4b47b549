package partition

import (
	"context"
	"maps"

	"github.com/pgvarve/varve/schemas"
	"github.com/pgvarve/varve/services/pageserver/client"
)

// Replace commits the names that two timelines have after a reset.
func (a *Attachment) Replace(ctx context.Context, id schemas.TimelineID, options client.ReplaceOptions) error {
	if _, err := a.Timeline(id); err != nil {
		return err
	}
	a.mu.Lock()
	if _, named := a.names[id]; !named { // Otherwise this is a retry, and may be older than another reset.
		names := map[schemas.TimelineID]string{}
		maps.Copy(names, a.names)
		names[id], names[options.Old] = options.Name, options.OldName
		maps.DeleteFunc(names, func(id schemas.TimelineID, _ string) bool { return a.timelines[id] == nil })
		a.names = names
	}
	a.mu.Unlock()
	_, err := a.commitFiles(ctx)
	return err
}
