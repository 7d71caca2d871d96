-- Marginals of a valuation network. Run this against the database that holds its tables.

CREATE OR REPLACE TEMPORARY TABLE bjt_statement_1_rows AS
WITH bjt_parts_7 AS (
  SELECT
    bjt_parts_rows_4.part_1 AS bjt_part_1_18,
    bjt_parts_rows_4.brand_5 AS bjt_brand_5_19,
    CAST(1 AS DECIMAL(38, 0)) AS bjt_rows
  FROM (
    SELECT
      "part" AS part_1,
      "brand" AS brand_5,
      CAST(1 AS DECIMAL(38, 0)) AS value
    FROM "parts" AS source
  ) AS bjt_parts_rows_4
), bjt_customers_11 AS (
  SELECT
    bjt_customers_rows_3.customer_3 AS bjt_customer_3_12,
    CAST(1 AS DECIMAL(38, 0)) AS bjt_rows
  FROM (
    SELECT
      "customer" AS customer_3,
      CAST(1 AS DECIMAL(38, 0)) AS value
    FROM "customers" AS source
    WHERE
      "segment" = 's1'
  ) AS bjt_customers_rows_3
), bjt_purchases_10 AS (
  SELECT
    bjt_purchases_rows_2.customer_3 AS bjt_customer_3_13,
    bjt_purchases_rows_2.purchase_0 AS bjt_purchase_0_14,
    CAST(1 AS DECIMAL(38, 0)) AS bjt_rows
  FROM (
    SELECT
      "purchase" AS purchase_0,
      "customer" AS customer_3,
      "season" AS season_4,
      CAST(1 AS DECIMAL(38, 0)) AS value
    FROM "purchases" AS source
  ) AS bjt_purchases_rows_2
), bjt_step_9 AS (
  SELECT
    bjt_a.bjt_purchase_0_14,
    CAST(1 AS DECIMAL(38, 0)) AS bjt_rows
  FROM bjt_purchases_10 AS bjt_a
  JOIN bjt_customers_11 AS bjt_b
    ON bjt_a.bjt_customer_3_13 = bjt_b.bjt_customer_3_12
), bjt_sales_8 AS (
  SELECT
    bjt_sales_rows_1.purchase_0 AS bjt_purchase_0_15,
    bjt_sales_rows_1.part_1 AS bjt_part_1_16,
    bjt_sales_rows_1.value AS bjt_sum_17
  FROM (
    SELECT
      "purchase" AS purchase_0,
      "part" AS part_1,
      "mode" AS mode_2,
      "amount" AS value
    FROM "sales" AS source
  ) AS bjt_sales_rows_1
), bjt_step_6 AS (
  SELECT
    bjt_a.bjt_part_1_16,
    bjt_a.bjt_sum_17
  FROM bjt_sales_8 AS bjt_a
  JOIN bjt_step_9 AS bjt_b
    ON bjt_a.bjt_purchase_0_15 = bjt_b.bjt_purchase_0_14
), bjt_step_5 AS (
  SELECT
    bjt_b.bjt_brand_5_19,
    bjt_a.bjt_sum_17
  FROM bjt_step_6 AS bjt_a
  JOIN bjt_parts_7 AS bjt_b
    ON bjt_a.bjt_part_1_16 = bjt_b.bjt_part_1_18
)
SELECT
  bjt_brand_5_19,
  SUM(bjt_sum_17) AS "bjt_sum_17"
FROM bjt_step_5
GROUP BY
  bjt_brand_5_19;

CREATE OR REPLACE TEMPORARY TABLE bjt_total AS
SELECT
  CASE WHEN 0 < found THEN value ELSE 0 END AS value
FROM (
  SELECT
    MAX(value) AS value,
    COUNT(*) AS found
  FROM (
    SELECT
      value
    FROM (
      SELECT
        SUM(bjt_sum_17) AS value
      FROM bjt_statement_1_rows
      HAVING
        0 < COUNT(*)
    ) AS marginal
  ) AS subquery
) AS total;

CREATE OR REPLACE TEMPORARY TABLE bjt_marginals_1 AS
SELECT
  1 AS target,
  'brand' AS variable,
  CAST(s0 AS TEXT) AS state,
  value,
  position
FROM (
  SELECT
    s0,
    value,
    ROW_NUMBER() OVER (ORDER BY (
      CAST(s0 AS TEXT) COLLATE "C"
    ) ASC) AS position
  FROM (
    SELECT
      brand_5 AS s0,
      value
    FROM (
      SELECT
        brand_5,
        value
      FROM (
        SELECT
          bjt_brand_5_19 AS brand_5,
          bjt_sum_17 AS value
        FROM bjt_statement_1_rows
      ) AS marginal
    ) AS subquery
  ) AS subquery
) AS subquery;

SELECT
  variable,
  state,
  value
FROM (
  SELECT
    *
  FROM bjt_marginals_1
) AS marginals
ORDER BY
  target ASC,
  position ASC;
