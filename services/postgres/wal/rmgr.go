package wal

import "fmt"

// Rmgr is a resource manager: the part of PostgreSQL that a record belongs to.
type Rmgr uint8

// The built-in resource managers.
const (
	RmgrXLOG Rmgr = iota
	RmgrTransaction
	RmgrStorage
	RmgrCLOG
	RmgrDatabase
	RmgrTablespace
	RmgrMultiXact
	RmgrRelMap
	RmgrStandby
	RmgrHeap2
	RmgrHeap
	RmgrBtree
	RmgrHash
	RmgrGin
	RmgrGist
	RmgrSequence
	RmgrSPGist
	RmgrBRIN
	RmgrCommitTs
	RmgrReplicationOrigin
	RmgrGeneric
	RmgrLogicalMessage
)

const (
	opSwitch = 0x40 // Of RmgrXLOG.
	opFlag   = 0x80 // For some managers a flag, and no part of the record's type.
)

// rmgrs names managers and their records as the pg_waldump of version 15 does.
var rmgrs = [...]struct {
	name    string
	hasFlag bool
	suffix  string // What opFlag adds to a name.
	ops     [16]string
}{
	RmgrXLOG: {name: "XLOG", ops: [16]string{"CHECKPOINT_SHUTDOWN", "CHECKPOINT_ONLINE", "NOOP", "NEXTOID", "SWITCH",
		"BACKUP_END", "PARAMETER_CHANGE", "RESTORE_POINT", "FPW_CHANGE", "END_OF_RECOVERY", "FPI_FOR_HINT", "FPI", "", "OVERWRITE_CONTRECORD"}},
	RmgrTransaction: {name: "Transaction", hasFlag: true, ops: [16]string{"COMMIT", "PREPARE", "ABORT", "COMMIT_PREPARED",
		"ABORT_PREPARED", "ASSIGNMENT", "INVALIDATION"}},
	RmgrStorage:    {name: "Storage", ops: [16]string{"", "CREATE", "TRUNCATE"}},
	RmgrCLOG:       {name: "CLOG", ops: [16]string{"ZEROPAGE", "TRUNCATE"}},
	RmgrDatabase:   {name: "Database", ops: [16]string{"CREATE_FILE_COPY", "CREATE_WAL_LOG", "DROP"}},
	RmgrTablespace: {name: "Tablespace", ops: [16]string{"CREATE", "DROP"}},
	RmgrMultiXact:  {name: "MultiXact", ops: [16]string{"ZERO_OFF_PAGE", "ZERO_MEM_PAGE", "CREATE_ID", "TRUNCATE_ID"}},
	RmgrRelMap:     {name: "RelMap", ops: [16]string{"UPDATE"}},
	RmgrStandby:    {name: "Standby", ops: [16]string{"LOCK", "RUNNING_XACTS", "INVALIDATIONS"}},
	RmgrHeap2: {name: "Heap2", hasFlag: true, suffix: "+INIT", ops: [16]string{"REWRITE", "PRUNE", "VACUUM", "FREEZE_PAGE",
		"VISIBLE", "MULTI_INSERT", "LOCK_UPDATED", "NEW_CID"}},
	RmgrHeap: {name: "Heap", hasFlag: true, suffix: "+INIT", ops: [16]string{"INSERT", "DELETE", "UPDATE", "TRUNCATE",
		"HOT_UPDATE", "HEAP_CONFIRM", "LOCK", "INPLACE"}},
	RmgrBtree: {name: "Btree", ops: [16]string{"INSERT_LEAF", "INSERT_UPPER", "INSERT_META", "SPLIT_L", "SPLIT_R", "INSERT_POST",
		"DEDUP", "DELETE", "UNLINK_PAGE", "UNLINK_PAGE_META", "NEWROOT", "MARK_PAGE_HALFDEAD", "VACUUM", "REUSE_PAGE", "META_CLEANUP"}},
	RmgrHash: {name: "Hash", ops: [16]string{"INIT_META_PAGE", "INIT_BITMAP_PAGE", "INSERT", "ADD_OVFL_PAGE", "SPLIT_ALLOCATE_PAGE",
		"SPLIT_PAGE", "SPLIT_COMPLETE", "MOVE_PAGE_CONTENTS", "SQUEEZE_PAGE", "DELETE", "SPLIT_CLEANUP", "UPDATE_META_PAGE", "VACUUM_ONE_PAGE"}},
	RmgrGin: {name: "Gin", ops: [16]string{"", "CREATE_PTREE", "INSERT", "SPLIT", "VACUUM_PAGE", "DELETE_PAGE", "UPDATE_META_PAGE",
		"INSERT_LISTPAGE", "DELETE_LISTPAGE", "VACUUM_DATA_LEAF_PAGE"}},
	RmgrGist:     {name: "Gist", ops: [16]string{"PAGE_UPDATE", "DELETE", "PAGE_REUSE", "PAGE_SPLIT", "", "", "PAGE_DELETE", "ASSIGN_LSN"}},
	RmgrSequence: {name: "Sequence", ops: [16]string{"LOG"}},
	RmgrSPGist: {name: "SPGist", ops: [16]string{"", "ADD_LEAF", "MOVE_LEAFS", "ADD_NODE", "SPLIT_TUPLE", "PICKSPLIT", "VACUUM_LEAF",
		"VACUUM_ROOT", "VACUUM_REDIRECT"}},
	RmgrBRIN: {name: "BRIN", hasFlag: true, suffix: "+INIT", ops: [16]string{"CREATE_INDEX", "INSERT", "UPDATE", "SAMEPAGE_UPDATE",
		"REVMAP_EXTEND", "DESUMMARIZE"}},
	RmgrCommitTs:          {name: "CommitTs", ops: [16]string{"ZEROPAGE", "TRUNCATE"}},
	RmgrReplicationOrigin: {name: "ReplicationOrigin", ops: [16]string{"SET", "DROP"}},
	RmgrGeneric:           {name: "Generic", ops: [16]string{"Generic"}},
	RmgrLogicalMessage:    {name: "LogicalMessage", ops: [16]string{"MESSAGE"}},
}

func (m Rmgr) String() string {
	if int(m) < len(rmgrs) {
		return rmgrs[m].name
	}
	return fmt.Sprintf("custom%03d", uint8(m))
}

// Name returns the record's type as pg_waldump --stats=record has it, such as
// Heap/INSERT+INIT. A type with no name is shown by its number.
func (r *Record) Name() string {
	if int(r.Rmgr) < len(rmgrs) {
		m, op, suffix := &rmgrs[r.Rmgr], r.Op(), ""
		if m.hasFlag && op&opFlag != 0 {
			op, suffix = op&^opFlag, m.suffix
		}
		if name := opName(r.Version, r.Rmgr, op); name != "" {
			return m.name + "/" + name + suffix
		}
	}
	return fmt.Sprintf("%s/0x%02X", r.Rmgr, r.Op())
}
