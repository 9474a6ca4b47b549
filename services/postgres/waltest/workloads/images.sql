-- An index build logs images always. With full_page_writes on, so does a page's first change after a checkpoint.
CREATE TABLE pictured (id int PRIMARY KEY, body text);
INSERT INTO pictured SELECT i, repeat(md5(i::text), i % 5) FROM generate_series(1, 400) i;

SET wal_compression = off;
CHECKPOINT;
UPDATE pictured SET body = body || 'off' WHERE id % 50 = 0;
CREATE INDEX ON pictured (body);
VACUUM pictured;

SET wal_compression = pglz;
CHECKPOINT;
UPDATE pictured SET body = body || 'pglz' WHERE id % 50 = 1;
CREATE INDEX ON pictured (body);
VACUUM pictured;

-- A server may be built without these two.
SELECT set_config(name, 'lz4', false) FROM pg_settings WHERE name = 'wal_compression' AND 'lz4' = ANY (enumvals);
CHECKPOINT;
UPDATE pictured SET body = body || 'lz4' WHERE id % 50 = 2;
CREATE INDEX ON pictured (body);
VACUUM pictured;

SELECT set_config(name, 'zstd', false) FROM pg_settings WHERE name = 'wal_compression' AND 'zstd' = ANY (enumvals);
CHECKPOINT;
UPDATE pictured SET body = body || 'zstd' WHERE id % 50 = 3;
CREATE INDEX ON pictured (body);
VACUUM pictured;

SELECT pg_switch_wal();
SELECT pg_logical_emit_message(false, 'spans pages', repeat('m', 30000));
DELETE FROM pictured WHERE id = 1;
