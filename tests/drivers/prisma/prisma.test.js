import { test } from "node:test";
import { PrismaPg } from "@prisma/adapter-pg";
import prisma from "@prisma/client";
import { fromPrisma } from "../../../clients/node/src/index.js";
import { checkAdapter } from "../../clients/node/adapter-check.js";

test("Prisma", (t) => {
  const orm = new prisma.PrismaClient({ adapter: new PrismaPg({ connectionString: process.env.DATABASE_URL }) });
  t.after(() => orm.$disconnect());
  return checkAdapter(t, (work) =>
    orm.$transaction((tx) => work(fromPrisma(tx)), { maxWait: 60_000, timeout: 60_000 }),
  );
});
