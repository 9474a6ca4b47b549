package e2e

import (
	"fmt"
	"testing"

	"github.com/pgvarve/varve/schemas"
)

// The catalog goes on the way from 2 partitions to 4, with one child registered and the other learning.
func TestScenarioCatalogIsLostInTheMiddleOfASplit(t *testing.T) {
	d := &disaster{cluster: shopWith(t, noFailover)}
	url := d.endpoint("shop/main").URL
	fillSeveral(t, url, 24000)
	digest, writes := digestOfSeveral(t, url), startLedger(t, url)
	d.do("branch", "create", "shop/before")
	d.do("split", "shop", "--partitions", "2")

	run(t, string(d.settings().CatalogURL()),
		`CREATE FUNCTION fail() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN RAISE EXCEPTION 'not this child'; END $$`,
		`CREATE TRIGGER failing BEFORE INSERT ON partitions FOR EACH ROW WHEN (NEW.index = 3) EXECUTE FUNCTION fail()`)
	id := d.startSplit("shop", 4)
	eventually(t, "the first child is active", func() bool {
		phases := get[schemas.Operation](d.cluster, "op", "show", id).Partitions
		return len(phases) > 0 && phases[0].Phase == schemas.SplitActive
	})
	writes.advance()
	writes.stop()
	d.lose(false, "catalog-1", "temporal-1", "pageserver-1")
	d.up()
	d.do("recover")
	d.requireSplitInto("shop", 4)
	d.do("vacuum", "shop")
	equal(t, "orphans", reportOf[schemas.ScrubReport](d.cluster, "scrub", "shop").Orphans.Count, 0)

	// Every page now has to come from what vacuum has left.
	var folders []string
	for _, node := range get[[]schemas.Pageserver](d.cluster, "pageserver", "list") {
		folders = append(folders, fmt.Sprint("pageserver-", node.ID))
	}
	d.lose(false, folders...)
	d.up()
	for _, branch := range []string{"shop/main", "shop/before"} {
		equal(t, "the tables of "+branch, digestOfSeveral(t, d.endpoint(branch).URL), digest)
	}
	writes.verify(d.cluster, "shop/main")
}
