package kv

import "github.com/pgvarve/varve/schemas"

// RunBreak is the key that ends a run of ascending keys in an import. Nothing is stored under it.
func RunBreak() schemas.Key { return schemas.MaxKey() }
