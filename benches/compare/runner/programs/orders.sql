-- Fills and indexes a table in memory, then joins, groups, changes and sorts it.
CREATE TABLE orders (id INTEGER PRIMARY KEY, customer TEXT, note TEXT);
WITH RECURSIVE ids(id) AS (SELECT 1 UNION ALL SELECT id + 1 FROM ids WHERE id < 150000)
INSERT INTO orders
SELECT id, 'customer-' || (id * 7919 % 20011), printf('%.*c %d', 10 + id % 150, 'n', id) FROM ids;
CREATE INDEX by_customer ON orders (customer);
SELECT max(length(notes)) FROM (SELECT group_concat(upper(note)) AS notes FROM orders GROUP BY customer);
UPDATE orders SET note = replace(note, 'nn', 'long') WHERE id % 3 = 0;
SELECT count(DISTINCT a.note || b.customer) FROM orders a JOIN orders b ON b.id = a.id / 2;
SELECT sum(length(json_object('customer', customer, 'note', note))) FROM orders;
