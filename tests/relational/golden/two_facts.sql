-- Marginals of a valuation network. Run this against the database that holds its tables.

CREATE OR REPLACE TEMPORARY TABLE bjt_statement_1_rows AS
WITH bjt_views_6 AS (
  SELECT
    bjt_views_rows_2.part_0 AS bjt_part_0_9,
    bjt_views_rows_2.channel_2 AS bjt_channel_2_13,
    CAST(1 AS DECIMAL(38, 0)) AS bjt_rows
  FROM (
    SELECT
      "part" AS part_0,
      "channel" AS channel_2,
      CAST(1 AS DECIMAL(38, 0)) AS value
    FROM "views" AS source
  ) AS bjt_views_rows_2
), bjt_sales_5 AS (
  SELECT
    bjt_part_0_10,
    SUM(bjt_sum_12) AS bjt_sum_12
  FROM (
    SELECT
      bjt_sales_rows_1.part_0 AS bjt_part_0_10,
      bjt_sales_rows_1.value AS bjt_sum_12
    FROM (
      SELECT
        "part" AS part_0,
        "mode" AS mode_1,
        "amount" AS value
      FROM "sales" AS source
    ) AS bjt_sales_rows_1
  ) AS cells
  GROUP BY
    bjt_part_0_10
), bjt_step_3 AS (
  SELECT
    bjt_b.bjt_channel_2_13,
    bjt_a.bjt_sum_12
  FROM bjt_sales_5 AS bjt_a
  JOIN bjt_views_6 AS bjt_b
    ON bjt_a.bjt_part_0_10 = bjt_b.bjt_part_0_9
)
SELECT
  bjt_channel_2_13,
  SUM(bjt_sum_12) AS "bjt_sum_12"
FROM bjt_step_3
GROUP BY
  bjt_channel_2_13;

CREATE OR REPLACE TEMPORARY TABLE bjt_statement_2_rows AS
WITH bjt_views_8 AS (
  SELECT
    bjt_part_0_9,
    CAST(COUNT(*) AS DECIMAL(38, 0)) AS bjt_rows
  FROM (
    SELECT
      bjt_views_rows_2.part_0 AS bjt_part_0_9
    FROM (
      SELECT
        "part" AS part_0,
        "channel" AS channel_2,
        CAST(1 AS DECIMAL(38, 0)) AS value
      FROM "views" AS source
    ) AS bjt_views_rows_2
  ) AS cells
  GROUP BY
    bjt_part_0_9
), bjt_sales_7 AS (
  SELECT
    bjt_sales_rows_1.part_0 AS bjt_part_0_10,
    bjt_sales_rows_1.mode_1 AS bjt_mode_1_11,
    bjt_sales_rows_1.value AS bjt_sum_12
  FROM (
    SELECT
      "part" AS part_0,
      "mode" AS mode_1,
      "amount" AS value
    FROM "sales" AS source
  ) AS bjt_sales_rows_1
), bjt_step_4 AS (
  SELECT
    bjt_a.bjt_mode_1_11,
    bjt_a.bjt_sum_12 * bjt_b.bjt_rows AS bjt_sum_12
  FROM bjt_sales_7 AS bjt_a
  JOIN bjt_views_8 AS bjt_b
    ON bjt_a.bjt_part_0_10 = bjt_b.bjt_part_0_9
)
SELECT
  bjt_mode_1_11,
  SUM(bjt_sum_12) AS "bjt_sum_12"
FROM bjt_step_4
GROUP BY
  bjt_mode_1_11;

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
        SUM(bjt_sum_12) AS value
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
      mode_1 AS s0,
      value
    FROM (
      SELECT
        mode_1,
        value
      FROM (
        SELECT
          bjt_mode_1_11 AS mode_1,
          bjt_sum_12 AS value
        FROM bjt_statement_2_rows
      ) AS marginal
    ) AS subquery
  ) AS subquery
) AS subquery
UNION ALL
SELECT
  2 AS target,
  'channel' AS variable,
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
      channel_2 AS s0,
      value
    FROM (
      SELECT
        channel_2,
        value
      FROM (
        SELECT
          bjt_channel_2_13 AS channel_2,
          bjt_sum_12 AS value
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
