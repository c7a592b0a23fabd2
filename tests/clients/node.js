// Asks through node-postgres, as an application would, and prints what it got as JSON.
const { Client } = require("pg");

async function main() {
  const client = new Client();
  await client.connect();
  const rows = async (text, values, name) => (await client.query({ text, values, name, rowMode: "array" })).rows;
  const failure = (text) => rows(text).then(() => null, (error) => error.code);
  const query = "SELECT name, age FROM person WHERE city = $1 AND age > $2 ORDER BY name";
  const got = {
    answers: await rows("SELECT * FROM cqa_answers($1, $2, $3) AS t(name text, age int)", [query, "Amherst", 20]),
    holds: await rows("SELECT cqa_holds($1, $2)", ["SELECT FROM person WHERE name = ANY ($1)", ["Brown", "Nobody"]]),
    view: await rows("SELECT * FROM resident WHERE city = $1 ORDER BY name", ["Amherst"]),
    simple: await rows("SELECT city FROM person ORDER BY city"),
    named: [],
    types: (await client.query(query, ["Amherst", 20])).fields.map((field) => [field.name, field.dataTypeID]),
    total: await failure("SELECT sum(age) FROM person"),
  };
  // After five runs the server may switch to a generic plan.
  for (let run = 0; run < 8; run++) {
    got.named.push(await rows(query, [run % 2 ? "Clarence" : "Amherst", 20], "by_city"));
  }
  await client.end();
  console.log(JSON.stringify(got));
}

main().catch((error) => {
  console.error(error);
  process.exit(1);
});
