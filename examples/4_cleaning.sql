-- ==== A live table: from a failed migration to a valid index, with a way back ====
CREATE TABLE account (id integer PRIMARY KEY, email text, plan text, signed_up date);
INSERT INTO account
SELECT n, 'user' || n || '@example.com', (ARRAY['free', 'pro'])[1 + n % 2], date '2026-01-01' + n % 7
FROM generate_series(1, 40) n;
INSERT INTO account VALUES
    (41, 'user1@example.com', 'free', '2026-01-03'),
    (42, 'user2@example.com', 'free', '2026-01-03');
CREATE TABLE post (id integer PRIMARY KEY, author integer REFERENCES account ON DELETE CASCADE);
CREATE INDEX ON post (author);
INSERT INTO post VALUES (10, 1), (20, 41), (30, 42);

-- Which rules does the table nearly obey?
SELECT kind, lhs, round(score::numeric, 2) AS score, rows_in_conflict, statement FROM cqa_suggest('account', 1);

-- A unique index on email would fail. Paste its statement, and stop new duplicates while the old ones stay.
SELECT cqa_add_constraint('CREATE UNIQUE INDEX one_email ON account (email)');
SELECT cqa_enforce('one_email');
DO $$BEGIN
    INSERT INTO account VALUES (43, 'user3@example.com', 'free', '2026-01-09');
EXCEPTION WHEN unique_violation THEN RAISE NOTICE '%', SQLERRM;
END$$;

-- The report is in doubt.
SELECT * FROM cqa_ranges('SELECT plan, count(*) FROM account GROUP BY plan ORDER BY plan')
    AS t(plan text, count_min bigint, count_max bigint, certain boolean);

-- Only one of the two conflicts is to blame. The rows of the other have the same plan.
SELECT answers, conflict, row_data FROM cqa_blame('SELECT plan, count(*) FROM account GROUP BY plan');

-- Let the oldest account win, and see what that would drop.
SELECT cqa_prefer_first('account', 'signed_up, id');
SELECT (dropped).id AS dropped, (kept).id AS kept, certain FROM cqa_dropped(NULL::account);

-- Meanwhile the application keeps running, and reads one consistent database.
SET cqa.mode = repaired;
SELECT id, plan FROM account WHERE email = 'user1@example.com';
RESET cqa.mode;

-- A winner gets the best plan of its duplicates. Preview the merge, and run it beside the writers.
SELECT cqa_set_winners('account', 'plan = max(plan)');
SELECT * FROM cqa_preview('account');
CALL cqa_clean_online('account', 'account_log');

-- The posts have moved to the kept accounts, where a plain DELETE would have taken them along.
TABLE post ORDER BY id;

-- Now the real constraint can be built.
CREATE UNIQUE INDEX CONCURRENTLY one_email ON account (email);

-- And there is a way back.
DROP INDEX one_email;
SELECT * FROM cqa_undo('account_log');
