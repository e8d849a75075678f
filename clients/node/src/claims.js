// Claimed jobs travel as JSON text, many in one row. That is the quickest way through the driver and between threads,
// and no type parser of the application's can change it.

/**
 * @typedef {{ id: number | string, token: number | string }} Claim
 * @typedef {[id: number | string, token: number | string, attempt: number, maxAttempts: number, payload: any, rest?: Rest]} Fields
 * @typedef {[schedule: string | null, scheduledFor: string | null, metadata: any, checkpoint: any, inputs: any]} Rest
 */

/**
 * Gives rows of `jobs`, and their shortest `lease` in milliseconds. A large job gets a row to itself, so that no row
 * outgrows a string. A plain job has its id and token as numbers, which parse faster.
 * @param {string} claimArguments
 */
export const claiming = (claimArguments) => `
  SELECT '[' || string_agg(job, ',') || ']' AS jobs,
         (1000 * date_part('epoch', min(lease_until) - clock_timestamp()))::text AS lease
  FROM (SELECT id, lease_until, CASE
          WHEN (id | token) BETWEEN 0 AND ${Number.MAX_SAFE_INTEGER} AND num_nonnulls(schedule, metadata, checkpoint, inputs) = 0
          THEN concat('[', id, ',', token, ',', attempt, ',', max_attempts, ',', payload, ']')
          ELSE concat('["', id, '","', token, '",', attempt, ',', max_attempts, ',', payload, ',',
                      json_build_array(schedule, scheduled_for, metadata, checkpoint, inputs), ']') END AS job
        FROM scheduler.claim(${claimArguments}) OFFSET 0) AS claimed
  GROUP BY CASE WHEN octet_length(job) > 65536 THEN id END`;

/**
 * @param {string} jobs
 * @returns {Fields[]}
 */
export const parseJobs = (jobs) => JSON.parse(jobs);

/**
 * Names one claim. A worker can hold a job's new claim while the handler of a lost one still runs.
 * @param {Claim} claim
 */
export const keyOf = ({ id, token }) => `${id},${token}`;

/**
 * The ids and the tokens, as two SQL arrays.
 * @param {Claim[]} claims
 */
export const asArrays = (claims) => [
  `{${claims.map(({ id }) => id).join()}}`,
  `{${claims.map(({ token }) => token).join()}}`,
];
