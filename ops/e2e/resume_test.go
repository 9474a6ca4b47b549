package e2e

import (
	"fmt"
	"path/filepath"
	"slices"
	"testing"

	"github.com/pgvarve/varve/schemas"
)

func TestPageserverResumesItsTxnWithTheControlPlaneDown(t *testing.T) {
	c := shop(t)
	url := coldEndpoint(c)
	c.do("tenant", "compact", "shop") // So that no commit is in doubt when the controller dies.
	tenant := get[schemas.Tenant](c, "tenant", "show", "shop")
	node, txns := tenant.Partitions[0].Node, get[[]schemas.Txn](c, "txn", "list", "shop")
	open := txns[len(txns)-1]
	equal(t, "the last txn", open.State, schemas.TxnOpen)
	controlPlane := []schemas.Role{schemas.RoleController, schemas.RoleCatalog}
	for _, role := range controlPlane {
		c.kill(role, 1)
	}

	writes, reads := startLedger(t, url), startColdReads(t, url)
	c.kill(schemas.RolePageserver, node)
	c.start(schemas.RolePageserver, node)
	requireColdReads(c, reads, node)
	run(t, url, "CREATE TABLE bulk AS SELECT generate_series(1, 200000)")
	layers := filepath.Join(c.status().Store, fmt.Sprintf("tenants/%s/0/%d/timelines/*/*__*", tenant.ID, open.ID))
	eventually(t, "it uploads under the txn that was open", func() bool {
		found, _ := filepath.Glob(layers)
		return len(found) > 0
	})
	writes.advance()
	reads.requireUndisturbed()
	writes.requireUndisturbed()

	for _, role := range slices.Backward(controlPlane) {
		c.start(role, 1)
	}
	eventually(t, "that txn commits", func() bool {
		txns = get[[]schemas.Txn](c, "txn", "list", "shop")
		return txns[len(txns)-1].ID > open.ID
	})
	for _, txn := range txns {
		if txn.Node != node || txn.State == schemas.TxnRejectPending || txn.State == schemas.TxnRejectAcknowledged {
			t.Fatalf("the txns are %+v", txns)
		}
	}
	writes.verify(c, "shop/main")
}
