-- Marginals of a valuation network. Run this against the database that holds its tables.

CREATE OR REPLACE TEMPORARY TABLE bjt_statement_1_rows AS
WITH bjt_customers_11 AS (
  SELECT
    bjt_customers_rows_3.customer_3 AS bjt_customer_3_12,
    bjt_customers_rows_3.segment_5 AS bjt_segment_5_13,
    CAST(1 AS DECIMAL(38, 0)) AS bjt_rows
  FROM (
    SELECT
      "customer" AS customer_3,
      "segment" AS segment_5,
      CAST(1 AS DECIMAL(38, 0)) AS value
    FROM "customers" AS source
  ) AS bjt_customers_rows_3
), bjt_purchases_10 AS (
  SELECT
    bjt_purchases_rows_2.customer_3 AS bjt_customer_3_14,
    bjt_purchases_rows_2.purchase_0 AS bjt_purchase_0_15,
    CAST(1 AS DECIMAL(38, 0)) AS bjt_rows
  FROM (
    SELECT
      "purchase" AS purchase_0,
      "customer" AS customer_3,
      "season" AS season_4,
      CAST(1 AS DECIMAL(38, 0)) AS value
    FROM "purchases" AS source
  ) AS bjt_purchases_rows_2
), bjt_step_7 AS (
  SELECT
    bjt_a.bjt_purchase_0_15,
    bjt_b.bjt_segment_5_13,
    CAST(1 AS DECIMAL(38, 0)) AS bjt_rows
  FROM bjt_purchases_10 AS bjt_a
  JOIN bjt_customers_11 AS bjt_b
    ON bjt_a.bjt_customer_3_14 = bjt_b.bjt_customer_3_12
), bjt_parts_9 AS (
  SELECT
    bjt_parts_rows_4.part_1 AS bjt_part_1_16,
    CAST(1 AS DECIMAL(38, 0)) AS bjt_rows
  FROM (
    SELECT
      "part" AS part_1,
      "brand" AS brand_6,
      CAST(1 AS DECIMAL(38, 0)) AS value
    FROM "parts" AS source
  ) AS bjt_parts_rows_4
), bjt_sales_8 AS (
  SELECT
    bjt_sales_rows_1.part_1 AS bjt_part_1_17,
    bjt_sales_rows_1.purchase_0 AS bjt_purchase_0_18,
    bjt_sales_rows_1.mode_2 AS bjt_mode_2_19,
    bjt_sales_rows_1.value AS bjt_sum_20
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
    bjt_a.bjt_purchase_0_18,
    bjt_a.bjt_mode_2_19,
    bjt_a.bjt_sum_20
  FROM bjt_sales_8 AS bjt_a
  JOIN bjt_parts_9 AS bjt_b
    ON bjt_a.bjt_part_1_17 = bjt_b.bjt_part_1_16
), bjt_step_5 AS (
  SELECT
    bjt_a.bjt_mode_2_19,
    bjt_b.bjt_segment_5_13,
    bjt_a.bjt_sum_20
  FROM bjt_step_6 AS bjt_a
  JOIN bjt_step_7 AS bjt_b
    ON bjt_a.bjt_purchase_0_18 = bjt_b.bjt_purchase_0_15
)
SELECT
  bjt_segment_5_13,
  bjt_mode_2_19,
  SUM(bjt_sum_20) AS "bjt_sum_20"
FROM bjt_step_5
GROUP BY
  bjt_segment_5_13,
  bjt_mode_2_19;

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
        SUM(bjt_sum_20) AS value
      FROM bjt_statement_1_rows
      HAVING
        0 < COUNT(*)
    ) AS marginal
  ) AS subquery
) AS total;

CREATE OR REPLACE TEMPORARY TABLE bjt_marginals_1 AS
SELECT
  1 AS target,
  'mode' AS variable,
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
      mode_2 AS s0,
      value
    FROM (
      SELECT
        mode_2,
        value
      FROM (
        SELECT
          bjt_mode_2_19 AS mode_2,
          SUM(bjt_sum_20) AS value
        FROM bjt_statement_1_rows
        GROUP BY
          bjt_mode_2_19
      ) AS marginal
    ) AS subquery
  ) AS subquery
) AS subquery
UNION ALL
SELECT
  2 AS target,
  'segment' AS variable,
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
      segment_5 AS s0,
      value
    FROM (
      SELECT
        segment_5,
        value
      FROM (
        SELECT
          bjt_segment_5_13 AS segment_5,
          SUM(bjt_sum_20) AS value
        FROM bjt_statement_1_rows
        GROUP BY
          bjt_segment_5_13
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
