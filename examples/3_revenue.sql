-- ==== Revenue: the shop and the ledger both report orders, and differ on two ====
CREATE TABLE sale (order_no integer, region text, amount numeric, source text);
INSERT INTO sale VALUES
    (1, 'north', 700, 'ledger'),
    (2, 'north', 340, 'ledger'),
    (2, 'north', 400, 'shop'),
    (3, 'south', 520, 'shop'),
    (4, 'south', 150, 'ledger'),
    (4, 'west',  150, 'shop');

SELECT cqa_add_key('sale', '{order_no}', 'one_row_per_order');

-- The plain report counts those two orders twice.
SELECT region, sum(amount) AS revenue FROM sale GROUP BY region ORDER BY region;

-- The least and the greatest revenue over all repairs. There may be no sale in the west at all.
SELECT * FROM cqa_ranges('SELECT region, sum(amount) AS revenue FROM sale GROUP BY region ORDER BY region')
    AS t(region text, revenue_min numeric, revenue_max numeric, certain boolean);

-- Believe the ledger where the two differ, and the ranges close.
SELECT cqa_prefer('sale', $$source = 'ledger'$$);
SELECT * FROM cqa_ranges('SELECT region, sum(amount) AS revenue FROM sale GROUP BY region ORDER BY region')
    AS t(region text, revenue_min numeric, revenue_max numeric, certain boolean);
