// One page of a search. The server answers in steps, and a search that takes several is not repeated by itself.
import { get } from "./api.js";
import { PAGE_SIZE, refresh } from "./parts.js";

let long = null;
export const forgetSearch = () => (long = null);
addEventListener("hashchange", forgetSearch);

const isOver = ({ jobs, next }) => next === null || jobs.length >= PAGE_SIZE;

async function goOn(filter, page) {
  try {
    while (long === page && !isOver(page)) {
      const { jobs, next } = await get("search", { ...filter, before: page.next, max_jobs: PAGE_SIZE - page.jobs.length });
      Object.assign(page, { jobs: [...page.jobs, ...jobs], next });
    }
  } catch (error) {
    page.problem = error.message;
  }
  page.isSearching = false;
  if (long === page) refresh(false);
}

// Gives `{jobs, next}`, and for a long search also `isLong`, `isSearching` and any `problem`.
export async function search(filter) {
  if (long) return long;
  const hash = location.hash;
  const page = await get("search", { ...filter, max_jobs: PAGE_SIZE });
  if (!isOver(page) && hash === location.hash) goOn(filter, (long = Object.assign(page, { isLong: true, isSearching: true })));
  return page;
}
