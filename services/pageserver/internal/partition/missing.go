package partition

import "github.com/pgvarve/varve/schemas"

// maxSuspects bounds the missing objects that an attachment remembers.
const maxSuspects = 1024

// explainMissing says what a layer's 404 means. Most likely another node holds the
// partition, and vacuum has deleted what that node dropped. So readers are sent to look
// for it, until a commit that was asked for after the 404 proves the object lost.
func (p *partition) explainMissing(key string, lost error) error {
	a := p.attachment.Load()
	if a == nil {
		return schemas.Errorf(schemas.CodeUnavailable, "layer object %s is gone, and partition %s is not loaded on pageserver %d", key, p.ref, p.set.env.Node)
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.ceased != nil {
		return schemas.Errorf(schemas.CodeUnavailable, "layer object %s is gone: refresh the tenant's route, for %w", key, a.ceased)
	}
	proof := a.suspects[key]
	if proof == nil {
		if len(a.suspects) == maxSuspects {
			clear(a.suspects)
		}
		a.suspects[key] = a.wantCommit()
	} else if proof.settled() && proof.err == nil {
		return lost
	}
	return schemas.Errorf(schemas.CodeUnavailable, "layer object %s is gone, and pageserver %d is asking whether it still holds partition %s: refresh the tenant's route", key, a.env.Node, p.ref)
}
