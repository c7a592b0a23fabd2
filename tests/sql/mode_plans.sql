-- A cached plan notices a change of mode, of constraints or of preferences.
\pset tuples_only
\pset format unaligned
SET cqa.on_uncertain = omit;
CREATE TABLE price (item text, amount int, day int);
INSERT INTO price VALUES ('tea', 3, 1), ('tea', 4, 2), ('jam', 5, 1);
SET plan_cache_mode = force_generic_plan;
PREPARE prices(int, text, int) AS SELECT item, amount FROM price WHERE amount > $3 ORDER BY amount LIMIT $1;
SELECT cqa_set_mode('certain');
EXECUTE prices(9, 'unused', 0);
SELECT cqa_add_key('price', '{item}');
EXECUTE prices(9, 'unused', 0);
EXECUTE prices(NULL, NULL, NULL);
SET cqa.mode = off;
EXECUTE prices(9, 'unused', 0);
EXPLAIN (COSTS OFF) EXECUTE prices(9, 'unused', 0);
BEGIN;
SET LOCAL cqa.mode = certain;
EXECUTE prices(9, 'unused', 0);
ROLLBACK;
EXECUTE prices(9, 'unused', 0);
SET cqa.mode = certain;
SELECT cqa_prefer('price', 'day');
EXECUTE prices(9, 'unused', 0);
EXECUTE prices(1, 'unused', 4);
SELECT cqa_prefer('price', NULL);
EXECUTE prices(9, 'unused', 0);

-- The same plan reads the stored rows for a write.
CREATE TABLE copied AS EXECUTE prices(9, 'unused', 0);
SELECT count(*) FROM copied;

-- A table may come under a constraint by joining a family.
CREATE TABLE old_price (LIKE price);
CREATE TABLE older_price () INHERITS (old_price);
INSERT INTO older_price VALUES ('jam', 1, 0);
PREPARE older AS SELECT item, amount FROM older_price;
EXECUTE older;
ALTER TABLE old_price INHERIT price;
EXECUTE older;
ALTER TABLE old_price NO INHERIT price;
EXECUTE older;

CREATE TABLE any_price (LIKE price) PARTITION BY RANGE (day);
CREATE TABLE early_price (LIKE price) PARTITION BY RANGE (day);
CREATE TABLE first_price PARTITION OF early_price DEFAULT;
INSERT INTO early_price VALUES ('jam', 1, 0), ('jam', 2, 0);
SELECT cqa_add_key('any_price', '{item}');
PREPARE first AS SELECT item, amount FROM first_price;
EXECUTE first;
ALTER TABLE any_price ATTACH PARTITION early_price DEFAULT;
EXECUTE first;

SELECT cqa_drop_constraint('price_item_key');
EXECUTE prices(9, 'unused', 0);
