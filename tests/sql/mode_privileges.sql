-- Mode certain and certain views apply the reader's privileges and row security.
\pset tuples_only
\pset format unaligned
SET cqa.on_uncertain = omit;
CREATE TABLE account (id int, balance int, branch text, secret text);
INSERT INTO account VALUES (1, 10, 'east'), (1, 20, 'west'), (2, 30, 'east'), (2, 40, 'east'), (3, 50, 'west');
SELECT cqa_add_key('account', '{id}');
SELECT cqa_create_view('balance', 'SELECT id, balance FROM account ORDER BY id');
CREATE ROLE east;
GRANT SELECT ON balance TO east;
SELECT cqa_set_mode('certain');
PREPARE balances AS SELECT id, balance FROM account ORDER BY id;

SET ROLE east;
EXECUTE balances;
TABLE balance;
RESET ROLE;
GRANT SELECT (id, balance) ON account TO east;
SET ROLE east;
EXECUTE balances;
TABLE balance;
SELECT secret FROM account;
RESET ROLE;

-- The repairs are those of the rows that the reader can see: account 1 has no conflict in the east.
CREATE TABLE staff AS VALUES ('east', 'east');
GRANT SELECT ON staff TO east;
ALTER TABLE account ENABLE ROW LEVEL SECURITY;
CREATE POLICY own ON account USING (branch IN (SELECT column2 FROM staff WHERE column1 = current_user));
SET ROLE east;
EXECUTE balances;
TABLE balance;
RESET ROLE;
EXECUTE balances;
TABLE balance;

-- Without security_invoker, the view reads as its owner, also under another view.
ALTER VIEW balance RESET (security_invoker);
CREATE VIEW outer_view AS TABLE balance;
GRANT SELECT ON outer_view TO east;
SET ROLE east;
TABLE balance;
TABLE outer_view;

-- A policy reads stored rows, as it decides what there is to repair.
RESET ROLE;
INSERT INTO staff VALUES ('east', 'west');
SELECT cqa_add_key('staff', '{column1}');
SELECT cqa_drop_constraint('account_id_key');
SET ROLE east;
EXECUTE balances;

-- A role may set its own connection's mode, but no role's.
SELECT cqa_set_mode('off');
SELECT cqa_set_mode('certain', 'east');
\echo :LAST_ERROR_SQLSTATE
