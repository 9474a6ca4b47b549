-- What the workloads of single pages leave out. It needs wal_level = logical.
SELECT pg_create_logical_replication_slot('decoder', 'pgoutput');
CREATE TABLE moved (id int PRIMARY KEY);
INSERT INTO moved SELECT generate_series(1, 500);
TRUNCATE moved;
VACUUM FULL pg_class;
SELECT pg_drop_replication_slot('decoder');

-- More subtransactions than a backend's cache holds.
DO $$ BEGIN FOR i IN 1..900 LOOP BEGIN INSERT INTO moved VALUES (i); EXCEPTION WHEN unique_violation THEN END; END LOOP; END $$;

-- Multixacts over a page's end, and past the wraparound.
BEGIN;
SELECT FROM moved FOR KEY SHARE;
PREPARE TRANSACTION 'locker';
DO $$ BEGIN FOR i IN 1..400 LOOP UPDATE moved SET id = id WHERE id = i; COMMIT; END LOOP; END $$;
CHECKPOINT;
COMMIT PREPARED 'locker';
BEGIN;
CREATE TABLE unborn AS SELECT 1;
PREPARE TRANSACTION 'undone';
ROLLBACK PREPARED 'undone';

CREATE TABLESPACE kept LOCATION '';
CREATE TABLESPACE dropped LOCATION '';
ALTER TABLE moved SET TABLESPACE dropped;
ALTER TABLE moved SET TABLESPACE kept;
DROP TABLESPACE dropped;
CREATE DATABASE logged STRATEGY wal_log;
ALTER DATABASE logged SET TABLESPACE kept;
CHECKPOINT;
DROP DATABASE logged;

SELECT pg_replication_origin_create('kept'), pg_replication_origin_create('dropped');
SELECT pg_replication_origin_advance('kept', '0/10'), pg_replication_origin_advance('dropped', '0/10');
SELECT pg_replication_origin_drop('dropped');
SELECT pg_replication_origin_session_setup('kept');
BEGIN;
SELECT pg_replication_origin_xact_setup('0/20', '2020-01-01');
DELETE FROM moved WHERE id > 100;
COMMIT;
SELECT pg_replication_origin_session_reset();

SELECT pg_create_restore_point('here');
SELECT pg_backup_start('backup', true);
SELECT pg_backup_stop(false);
