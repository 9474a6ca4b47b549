CREATE TABLE rows (id int PRIMARY KEY, before text, n int, after text) WITH (fillfactor = 70);
INSERT INTO rows SELECT i, repeat('b', i % 50), 0, nullif(repeat('a', i % 40), '') FROM generate_series(1, 500) i;

-- Updates that share a prefix, a suffix, both or neither with the old version, on one page and across two.
UPDATE rows SET n = n + 1 WHERE id % 9 = 0;
UPDATE rows SET after = 'changed' WHERE id % 31 = 0;
UPDATE rows SET id = -id WHERE id % 37 = 0;
UPDATE rows SET id = id + 1000, after = NULL WHERE id % 41 = 0;
UPDATE rows SET before = repeat('w', 900) WHERE id % 11 = 0;
UPDATE rows SET n = n + 1 WHERE id % 9 = 0;
DELETE FROM rows WHERE id % 7 = 0 OR id BETWEEN 440 AND 500;
VACUUM (FREEZE) rows;

-- Each kind of change to an all-frozen page. The VACUUM after it logs the map as it then is.
SELECT FROM rows WHERE id = 1 FOR UPDATE;
SELECT FROM rows WHERE id = 100 FOR SHARE;
DELETE FROM rows WHERE id = 200;
UPDATE rows SET n = 9 WHERE id = 300;
VACUUM (FREEZE) rows;
INSERT INTO rows SELECT i, 'refill' FROM generate_series(2000, 2100) i;
VACUUM (FREEZE) rows;
UPDATE rows SET before = repeat('x', 1900), after = NULL WHERE id BETWEEN 50 AND 56;
VACUUM (FREEZE) rows;

-- A multixact, and a lock that follows an update to the new version.
\session other;
BEGIN;
SELECT FROM rows WHERE id = 2 FOR SHARE;
UPDATE rows SET n = 5 WHERE id = 3;
\session main;
SELECT FROM rows WHERE id = 2 FOR SHARE;
SELECT FROM rows WHERE id = 3 FOR KEY SHARE;
\session other;
COMMIT;
\session main;

-- A lock on a row whose update aborted, and changes to a transaction's own rows.
BEGIN;
UPDATE rows SET n = 6 WHERE id = 4;
ROLLBACK;
SELECT FROM rows WHERE id = 4 FOR NO KEY UPDATE;
BEGIN;
INSERT INTO rows VALUES (3000, 'own', 0, 'row');
SELECT FROM rows WHERE id = 5 FOR KEY SHARE;
SAVEPOINT inner_one;
UPDATE rows SET n = 1 WHERE id IN (5, 3000);
DELETE FROM rows WHERE id = 3000;
COMMIT;
INSERT INTO rows VALUES (6), (3001) ON CONFLICT (id) DO UPDATE SET n = 7;
INSERT INTO rows SELECT 3002, string_agg(md5(i::text), '') FROM generate_series(1, 400) i;
VACUUM (FREEZE) rows;

-- A speculative insert that is taken back: its first index inserts the rival.
CREATE TABLE raced (id int, rival bool);
CREATE FUNCTION insert_rival(int) RETURNS int LANGUAGE sql AS 'INSERT INTO public.raced VALUES ($1, true) RETURNING id';
CREATE FUNCTION race(id int, rival bool) RETURNS int IMMUTABLE LANGUAGE plpgsql
    AS 'BEGIN RETURN CASE WHEN rival THEN id ELSE public.insert_rival(id) END; END';
CREATE INDEX ON raced (race(id, rival));
CREATE UNIQUE INDEX ON raced (id);
INSERT INTO raced VALUES (1, false) ON CONFLICT (id) DO NOTHING;

CREATE TABLE sides (id int) PARTITION BY RANGE (id);
CREATE TABLE low PARTITION OF sides FOR VALUES FROM (0) TO (10);
CREATE TABLE high PARTITION OF sides FOR VALUES FROM (10) TO (20);
INSERT INTO sides VALUES (1), (2);
UPDATE sides SET id = 11 WHERE id = 1;

-- COPY into new pages, frozen ones and the gaps in old ones, and then a truncation.
BEGIN;
CREATE TABLE copied (id int, odd text DEFAULT 'ab');
COPY copied (id) FROM STDIN (FREEZE);
COMMIT;
DELETE FROM copied WHERE id % 3 = 0;
VACUUM copied;
COPY copied (id) FROM STDIN;
VACUUM copied;
DELETE FROM copied WHERE ctid >= '(2,40)';
VACUUM copied;
COPY copied (id) FROM STDIN;
VACUUM copied;

-- One page on which a VACUUM redirects, kills, frees and freezes.
CREATE TABLE tidied (id int PRIMARY KEY, n int);
INSERT INTO tidied SELECT generate_series(1, 20);
UPDATE tidied SET n = 1 WHERE id = 1;
UPDATE tidied SET n = 2 WHERE id = 1;
DELETE FROM tidied WHERE id = 2;
VACUUM (FREEZE) tidied;

-- The run ends with bits cleared, so that the stored map shows them too.
SELECT FROM rows WHERE id = 1 FOR UPDATE;
DELETE FROM rows WHERE id = 201;
