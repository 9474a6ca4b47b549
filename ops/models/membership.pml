/*
 * A change of safekeepers from ABC to ABD, which may be aborted and begun again.
 *
 * A request and its effect are one step, and any step may be put off for ever. That stands
 * for delay, loss, partition and crash, since an acceptor stores before it replies. A
 * proposer's slot can begin a new campaign at any time, as a restart or a re-election.
 *
 * A log is a set of entries, one bit each, with a later term's in higher bits. So comparing
 * two logs as numbers compares (last log term, flush LSN).
 *
 * Bounds: CAMPAIGNS, TERMS, ENTRIES in each term, ATTEMPTS at the change, and PULLERS, the
 * nodes that may copy a peer's log.
 * Faults: NO_JOINT_PHASE, NO_SYNC_WAIT, NO_TERM_BUMP. ONLY_nothingLost lets a search go on
 * past a term with two winners.
 */

#define ACCEPTORS 4
#define PROPOSERS 2
#define OLD 7  /* ABC */
#define NEW 11 /* ABD */

#define bit(n) (1 << (n))
#define raise(x, y) x = ((y) > x -> (y) : x)
#define size(s) (((s) & 1) + ((s) >> 1 & 1) + ((s) >> 2 & 1) + ((s) >> 3 & 1))
#define majority(who, set) (2 * size((who) & (set)) > size(set))

/* The catalog. Even generations are joint, and each odd one but the final is the old set's. */
byte generation = 1;
bool finished;

#define joint(g) ((g) % 2 == 0)
#define final(g) (finished && (g) == generation)
#define mayBegin (!joint(generation) && !finished && generation < 2 * ATTEMPTS)
#ifdef NO_JOINT_PHASE
#define members(g) (final(g) || joint(g) -> NEW : OLD)
#else
#define members(g) (final(g) -> NEW : OLD)
#endif
#define newMembers(g) (joint(g) -> NEW : members(g))
#define member(a, g) (((members(g) | newMembers(g)) & bit(a)) != 0)
#define quorum(who, g) (majority(who, members(g)) && majority(who, newMembers(g)))

/* The acceptors. */
byte holders = OLD;
byte gen[ACCEPTORS] = 1, term[ACCEPTORS], log[ACCEPTORS];

#define holds(a) ((holders & bit(a)) != 0)

/* The proposers. While one campaigns, its log is the best among its voters'. */
typedef Proposer {
	byte gen, term, log, voters;
	bool leads;
	byte acks[ENTRIES]
};
Proposer proposer[PROPOSERS];
byte campaigns;

#define entry(t, k) bit(((t) - 1) * ENTRIES + (k))
#define lowest(s) ((s) & -(s))
/* Whether log x is the beginning of log y. */
#define prefix(x, y) (((x) & ~(y)) == 0 && ((x) == (y) || lowest((x) ^ (y)) > (x)))

/* The driver. */
byte fenced, ready, syncLog, syncTerm;

#define synced (joint(generation) && majority(fenced, members(generation)))

/* What only the checks know. */
byte won, committed;
hidden byte k, upTo, oneWinner, nothingLost;

#define a _pid

inline vote(p) {
	gen[a] = proposer[p].gen;
	term[a] = proposer[p].term;
	proposer[p].voters = proposer[p].voters | bit(a);
	raise(proposer[p].log, log[a]);
	if
	:: quorum(proposer[p].voters, proposer[p].gen) ->
		oneWinner = (won & bit(term[a])) == 0;
		nothingLost = committed >= entry(term[a], 0) || prefix(committed, proposer[p].log);
#ifndef ONLY_nothingLost
		assert(oneWinner);
#endif
		assert(nothingLost);
		won = won | bit(term[a]);
		proposer[p].leads = true;
		proposer[p].voters = 0;
		for (k : 0 .. ENTRIES - 1) { proposer[p].log = proposer[p].log | entry(term[a], k) }
	:: else
	fi
}

/* A new proposer takes the slot, with any configuration and any term that a would accept. */
inline campaign(p) {
	g = gen[a];
	do
	:: g < generation -> g++
	:: break
	od;
	t = term[a] + 1;
	do
	:: t < TERMS -> t++
	:: break
	od;
	d_step {
		if
		:: member(a, g) ->
			campaigns++;
			proposer[p].gen = g;
			proposer[p].term = t;
			proposer[p].log = 0;
			proposer[p].voters = 0;
			proposer[p].leads = false;
			for (k : 0 .. ENTRIES - 1) { proposer[p].acks[k] = 0 };
			vote(p)
		:: else
		fi;
		g = 0;
		t = 0
	}
}

/* The acceptor drops what the winner lacks, or else takes one more entry, and acknowledges. */
inline replicate(p) {
	gen[a] = proposer[p].gen;
	term[a] = proposer[p].term;
	upTo = lowest(log[a] ^ proposer[p].log);
	if
	:: log[a] == proposer[p].log
	:: else ->
		log[a] = (prefix(log[a], proposer[p].log) -> log[a] | upTo : log[a] & (upTo - 1))
	fi;
	for (k : 0 .. ENTRIES - 1) {
		if
		:: log[a] & entry(term[a], k) -> proposer[p].acks[k] = proposer[p].acks[k] | bit(a)
		:: else
		fi;
		if
		:: quorum(proposer[p].acks[k], proposer[p].gen) ->
			upTo = proposer[p].log & (2 * entry(term[a], k) - 1);
			nothingLost = prefix(committed, upTo) || prefix(upTo, committed);
			assert(nothingLost);
			raise(committed, upTo);
			proposer[p].acks[k] = OLD | NEW /* Who it was no longer matters. */
		:: else
		fi
	};
	skip
}

/* Any donor will do, at any time: also before the joint configuration, and over a stale copy. */
#define mayPull(donor) ((PULLERS & bit(a)) != 0 && holds(donor) && (!holds(a) || log[a] < log[donor]))

inline pull(donor) {
	holders = holders | bit(a);
	log[a] = log[donor];
	raise(term[a], term[donor]);
	raise(gen[a], gen[donor])
}

#define admits(p) (holds(a) && gen[a] <= proposer[p].gen && member(a, proposer[p].gen))
#define mayCampaign (campaigns < CAMPAIGNS && holds(a) && term[a] < TERMS)
#define mayVote(p) (admits(p) && !proposer[p].leads && term[a] < proposer[p].term)
#define mayAppend(p) (admits(p) && proposer[p].leads && term[a] <= proposer[p].term)
#define newcomer (synced && !majority(ready, NEW) && holds(a) && (NEW & bit(a)) != 0)

#ifdef NO_SYNC_WAIT
#define hasLog true
#else
#define hasLog (log[a] >= syncLog)
#endif

active [ACCEPTORS] proctype acceptor() {
	byte g, t;
end:
	do
	:: atomic { mayCampaign && campaigns != 1 -> campaign(0) }
	:: atomic { mayCampaign && campaigns != 0 -> campaign(1) }
	:: d_step { mayVote(0) -> vote(0) }
	:: d_step { mayVote(1) -> vote(1) }
	:: d_step { mayAppend(0) -> replicate(0) }
	:: d_step { mayAppend(1) -> replicate(1) }

	:: d_step { /* The driver delivers the joint configuration to the old set. */
		joint(generation) && !synced && holds(a) && (members(generation) & bit(a)) != 0 ->
		gen[a] = generation;
		fenced = fenced | bit(a);
		raise(syncLog, log[a]);
#ifndef NO_TERM_BUMP
		raise(syncTerm, term[a]);
#endif
		fenced = (synced -> members(generation) : fenced) /* Who it was no longer matters. */
	}
	:: d_step { mayPull(0) -> pull(0) }
	:: d_step { mayPull(1) -> pull(1) }
	:: d_step { mayPull(2) -> pull(2) }
	:: d_step { newcomer && term[a] < syncTerm -> term[a] = syncTerm }
	:: d_step { newcomer && term[a] >= syncTerm && hasLog ->
		gen[a] = generation;
		ready = (majority(ready | bit(a), NEW) -> NEW : ready | bit(a))
	}

	:: d_step { /* Exclusion forgets all but a generation, which is the tombstone. It matters if the node can return. */
		holds(a) && generation > 1 && mayBegin && !member(a, generation) ->
		holders = holders & ~bit(a);
		gen[a] = generation;
		term[a] = 0;
		log[a] = 0
	}
	od
}

inline store() {
	generation++;
	fenced = 0;
	ready = 0;
	syncLog = 0;
	syncTerm = 0
}

active proctype catalog() {
end:
	do
	:: d_step { mayBegin -> store() }
	:: d_step { joint(generation) -> store() } /* An abort. */
	:: d_step { majority(ready, NEW) -> store(); finished = true }
	od
}
