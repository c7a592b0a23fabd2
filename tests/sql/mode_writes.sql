-- Writes, row locks, foreign-key checks and maintenance see the stored rows.
\pset tuples_only
\pset format unaligned
SET cqa.on_uncertain = omit;
CREATE TABLE person (id int PRIMARY KEY, name text, city text);
INSERT INTO person VALUES (1, 'Brown', 'Amherst'), (2, 'Brown', 'Buffalo'), (3, 'Green', 'Clarence');
SELECT cqa_add_key('person', '{name}');
SELECT cqa_set_mode('certain');
SELECT id FROM person;

SELECT id FROM person ORDER BY id FOR UPDATE;
SELECT count(*) FROM (SELECT FROM person FOR KEY SHARE) AS locked;
UPDATE person SET city = upper(city) WHERE name IN (SELECT name FROM person WHERE id = 1) RETURNING id;
WITH touched AS (UPDATE person SET city = city RETURNING id) SELECT count(*), (SELECT count(*) FROM person) FROM touched;

CREATE TABLE made AS SELECT id FROM person;
INSERT INTO made SELECT id FROM person;
SELECT id INTO TEMP selected FROM person;
CREATE MATERIALIZED VIEW kept AS SELECT id FROM person WITH NO DATA;
REFRESH MATERIALIZED VIEW kept;
EXPLAIN (COSTS OFF) CREATE TABLE explained AS SELECT id FROM person;
SELECT (SELECT count(*) FROM made), (SELECT count(*) FROM selected), (SELECT count(*) FROM kept);

-- Person 1 is in conflict, and is still there to be referred to. So are the rows that refer to it.
CREATE TABLE pet (name text, owner int);
INSERT INTO pet VALUES ('Rex', 1), ('Rex', 9);
SELECT cqa_add_key('pet', '{name}');
ALTER TABLE pet ADD FOREIGN KEY (owner) REFERENCES person;
UPDATE pet SET owner = 2 WHERE owner = 9;
ALTER TABLE pet ADD FOREIGN KEY (owner) REFERENCES person DEFERRABLE INITIALLY DEFERRED;
INSERT INTO pet VALUES ('Tom', 1);
DELETE FROM person WHERE id = 2;

-- One function, with one cached plan, for a write, a trigger and a client.
CREATE FUNCTION people() RETURNS bigint LANGUAGE plpgsql STABLE AS $$
    BEGIN RETURN (SELECT count(*) FROM person); END $$;
CREATE FUNCTION report() RETURNS trigger LANGUAGE plpgsql AS $$
    BEGIN RAISE NOTICE '%: % people', TG_NAME, (SELECT people() FROM generate_series(1, 1)); RETURN NEW; END $$;
CREATE TRIGGER before BEFORE INSERT ON made FOR EACH ROW EXECUTE FUNCTION report();
CREATE CONSTRAINT TRIGGER deferred AFTER INSERT ON made INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION report();
INSERT INTO made VALUES (people()) RETURNING id;
COPY made FROM STDIN;
7
\.
DO $$ BEGIN RAISE NOTICE 'client: % people', people(); END $$;
WITH unread AS (INSERT INTO selected VALUES (10 * people())) SELECT 1;
SELECT max(id) FROM selected;

-- A write's cursor is an ordinary one.
CREATE FUNCTION touch() RETURNS int LANGUAGE plpgsql AS $$
    DECLARE everyone CURSOR FOR SELECT id FROM person; touched int := 0;
    BEGIN
        FOR one IN everyone LOOP
            UPDATE person SET city = city WHERE CURRENT OF everyone;
            touched := touched + 1;
        END LOOP;
        RETURN touched;
    END $$;
INSERT INTO selected VALUES (touch()) RETURNING id;

-- The SELECT of a rule is part of its write.
CREATE RULE listing AS ON DELETE TO selected DO INSTEAD SELECT count(*) FROM person;
DELETE FROM selected;

-- A parallel worker would not know that it works for a write.
ALTER FUNCTION people PARALLEL SAFE;
SET parallel_setup_cost = 0;
SET parallel_tuple_cost = 0;
SET min_parallel_table_scan_size = 0;
SET parallel_leader_participation = off;
CREATE TABLE counted AS SELECT people() FROM kept;
TABLE counted;

-- A failed write leaves nothing behind.
DO $$ BEGIN
    BEGIN INSERT INTO person VALUES (1); EXCEPTION WHEN unique_violation THEN NULL; END;
    RAISE NOTICE 'client: % people', people();
END $$;
VACUUM ANALYZE person;
SELECT reltuples FROM pg_class WHERE relname = 'person';
SELECT id FROM person;
