-- A root that is still a leaf is vacuumed in its own way. Nulls have a tree to themselves.
CREATE TABLE dots (id int, at point, filler text) WITH (vacuum_index_cleanup = on);
ALTER TABLE dots ALTER filler SET STORAGE PLAIN;
CREATE INDEX ON dots USING spgist (at) INCLUDE (filler);
CREATE FUNCTION add_dots(first int, last int) RETURNS void LANGUAGE sql
    AS $$INSERT INTO dots SELECT i, CASE WHEN i % 8 > 0 THEN point(i * i % 1009, i * 37 % 997) END, rpad('', 200 + i % 300, md5(i::text))
         FROM generate_series(first, last) i$$;
SELECT add_dots(1, 15);
DELETE FROM dots WHERE id % 3 = 0;
VACUUM dots;

-- Chains move and split, and leave redirects. VACUUM thins some chains and empties others.
SELECT add_dots(16, 700);
DELETE FROM dots WHERE id % 3 = 0 OR at[0] < 400;
VACUUM dots;
SELECT txid_current();
VACUUM dots;

-- One region refills first, so that some empty chains are on a full page when their turn comes.
INSERT INTO dots SELECT i, point(400 + i * i % 601, i * 37 % 997), rpad('', 300, md5(i::text)) FROM generate_series(1, 400) i;
INSERT INTO dots SELECT i, point(i * i % 397, i * 37 % 997), rpad('', 2500, md5(i::text)) FROM generate_series(1, 60) i;
CHECKPOINT;
SELECT add_dots(701, 800);

-- Long prefixes fill the inner pages of a radix tree, so tuples that grow or split must move.
CREATE FUNCTION trie_key(n int, a int, b int, c int) RETURNS text IMMUTABLE LANGUAGE sql
    AS $$SELECT chr(48 + a) || repeat('p', 500 + 97 * a % 400) || chr(48 + b) || repeat('q', 300 + 131 * (a + b) % 700)
         || chr(48 + c) || rpad('', 1500, md5(n::text))$$;
CREATE TABLE trie (key text COLLATE "C");
ALTER TABLE trie ALTER key SET STORAGE PLAIN;
CREATE INDEX ON trie USING spgist (key) WITH (fillfactor = 100);
INSERT INTO trie SELECT trie_key(i, i % 7, i / 7 % 5, i / 35) FROM generate_series(0, 279) i;
INSERT INTO trie SELECT left(trie_key(i, i % 7, i / 7 % 5, 0), 1 + i * 53 % 1700) || chr(65 + i % 26) FROM generate_series(0, 299) i;
INSERT INTO trie SELECT left(trie_key(i, i % 7, i / 7 % 5, 8 + i / 35), 1900) FROM generate_series(0, 699) i;
