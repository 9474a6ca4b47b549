package e2e

import (
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/pgvarve/varve/schemas"
)

func TestScenarioPageserverResumesItsTxnWithTheControlPlaneDown(t *testing.T) {
	c := shop(t)
	url := coldEndpoint(c)
	c.do("tenant", "compact", "shop") // So that no commit is in doubt when the controller dies.
	tenant := get[schemas.Tenant](c, "tenant", "show", "shop")
	node, root := tenant.Partitions[0].Node, filepath.Join(c.status().Store, "tenants", tenant.ID.String(), "0")
	controlPlane := []schemas.Role{schemas.RoleController, schemas.RoleCatalog}
	for _, role := range controlPlane {
		c.kill(role, 1)
	}

	writes, reads := startLedger(t, url), startColdReads(t, url)
	c.kill(schemas.RolePageserver, node)
	c.start(schemas.RolePageserver, node)
	requireColdReads(c, reads, node)
	layers := func() []string {
		found, _ := fs.Glob(os.DirFS(root), "*/timelines/*/*__*")
		return found
	}
	before, resumed := layers(), schemas.TxnID(0)
	run(t, url, "CREATE TABLE bulk AS SELECT generate_series(1, 200000)")
	eventually(t, "it uploads", func() bool {
		for _, layer := range layers() {
			if !slices.Contains(before, layer) {
				_, _ = fmt.Sscanf(layer, "%d/", &resumed)
			}
		}
		return resumed != 0
	})
	writes.advance()
	reads.requireUndisturbed()
	writes.requireUndisturbed()

	for _, role := range slices.Backward(controlPlane) {
		c.start(role, 1)
	}
	var txns []schemas.Txn
	eventually(t, "that txn commits", func() bool {
		txns = get[[]schemas.Txn](c, "txn", "list", "shop")
		return txns[len(txns)-1].ID > resumed
	})
	for _, txn := range txns {
		if txn.Node != node || txn.State == schemas.TxnRejectPending || txn.State == schemas.TxnRejectAcknowledged {
			t.Fatalf("the txns are %+v", txns)
		}
	}
	writes.verify(c, "shop/main")
}
