apiVersion: v2
name: varve
description: Bottomless, branchable storage for unmodified PostgreSQL
type: application
version: 0.1.0
appVersion: 0.1.0
# A node's id is its pod's ordinal, which must start at 1.
kubeVersion: ">=1.31.0-0"
