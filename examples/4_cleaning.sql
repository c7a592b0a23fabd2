-- ==== Cleaning: from a table that nobody understands to a clean one, with a way back ====
CREATE TABLE account (id integer PRIMARY KEY, email text, plan text, signed_up date);
INSERT INTO account
SELECT n, 'user' || n || '@example.com', (ARRAY['free', 'pro'])[1 + n % 2], date '2026-01-01' + n % 7
FROM generate_series(1, 40) n;
INSERT INTO account VALUES
    (41, 'user1@example.com', 'free', '2026-01-03'),
    (42, 'user2@example.com', 'free', '2026-01-03');
CREATE TABLE post (id integer PRIMARY KEY, author integer REFERENCES account ON DELETE CASCADE);
INSERT INTO post VALUES (10, 1), (20, 41), (30, 42);

-- Which rules does the table nearly obey?
SELECT kind, lhs, round(score::numeric, 2) AS score, rows_in_conflict, statement FROM cqa_suggest('account', 1);
SELECT cqa_add_key('account', '{email}');

-- The report is in doubt.
SELECT * FROM cqa_ranges('SELECT plan, count(*) FROM account GROUP BY plan ORDER BY plan')
    AS t(plan text, count_min bigint, count_max bigint, certain boolean);

-- Only one of the two conflicts is to blame. The rows of the other have the same plan.
SELECT answers, conflict, row_data FROM cqa_blame('SELECT plan, count(*) FROM account GROUP BY plan');

-- Let the oldest account win, and see what that would drop.
SELECT cqa_prefer_first('account', 'signed_up, id');
SELECT (dropped).id AS dropped, (kept).id AS kept, certain FROM cqa_dropped(NULL::account);

-- Clean. The posts move to the kept accounts, where a plain DELETE would have taken them along.
SELECT * FROM cqa_clean('account', 'account_log');
TABLE post ORDER BY id;

-- Now the real constraint can be built.
CREATE UNIQUE INDEX one_email ON account (email);

-- And there is a way back.
DROP INDEX one_email;
SELECT * FROM cqa_undo('account_log');
