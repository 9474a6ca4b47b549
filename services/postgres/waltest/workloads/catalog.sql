CREATE TABLE items (id serial PRIMARY KEY, label text UNIQUE);
INSERT INTO items (label) SELECT 'item ' || i FROM generate_series(1, 100) i;
SELECT setval('items_id_seq', 5000);
ALTER SEQUENCE items_id_seq RESTART WITH 9000;
ALTER TABLE items ADD price numeric DEFAULT 1.5;
ANALYZE items;
CLUSTER items USING items_pkey;
CREATE INDEX CONCURRENTLY ON items (price);
CREATE UNLOGGED TABLE scratch (id serial PRIMARY KEY);
INSERT INTO scratch DEFAULT VALUES;
CREATE TABLE doomed AS SELECT * FROM items;
TRUNCATE doomed;
DROP TABLE doomed;
CREATE ROLE reader;
VACUUM (FREEZE) pg_class;
VACUUM FULL pg_database;

-- bloom logs through the generic resource manager.
CREATE EXTENSION bloom;
CREATE TABLE bloomed (a int, b int);
CREATE INDEX ON bloomed USING bloom (a, b) WITH (length = 2048);
INSERT INTO bloomed SELECT i, i % 7 FROM generate_series(1, 120) i;
DELETE FROM bloomed WHERE b < 3;
VACUUM bloomed;
INSERT INTO bloomed SELECT i, i % 7 FROM generate_series(1, 30) i;
