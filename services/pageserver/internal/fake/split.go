package fake

// Inherit registers the partition as a child: on its parent's node and last commit, at the next ballot.
func (c *Controller) Inherit(parent *Controller) {
	parent.With(func(from *Catalog) {
		c.With(func(k *Catalog) {
			k.Node, k.Ballot = from.Node, from.Ballot+1
			k.Txns, k.Commits = make([]Txn, len(from.Txns)), append(k.Commits, from.Commits[len(from.Commits)-1])
		})
	})
}
