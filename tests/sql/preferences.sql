-- Setting, listing and removing preferences.
CREATE TABLE customer (id int, source text, updated_at timestamptz, notes json);
CREATE TABLE supplier (id int);

SELECT cqa_prefer('customer', 'updated_at');
SELECT cqa_prefer_majority('supplier');
SELECT * FROM cqa_preferences;

-- A table has one preference, so a new one replaces the old.
SELECT cqa_prefer('customer', $$CASE source WHEN 'crm' THEN 2 WHEN 'web' THEN 1 END$$);
SELECT cqa_prefer('supplier', NULL);
ALTER TABLE customer RENAME source TO origin;
SELECT * FROM cqa_preferences;

-- A rank that is refused leaves the old one in place.
SELECT cqa_prefer('customer', 'random()');
SELECT cqa_prefer('customer', 'notes');
SELECT cqa_prefer('customer', 'updated');
SELECT cqa_prefer('customer', 'updated_at DESC');
SELECT cqa_prefer('customer', 'id, updated_at');
SELECT * FROM cqa_preferences;

ALTER TABLE customer DROP COLUMN origin;
SELECT * FROM cqa_preferences;
