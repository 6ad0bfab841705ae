// A Node.js server for record.py: a pool of workers that wait, on one thread. A pause blocks the thread.
const fs = require("node:fs");
const http = require("node:http");

const settings = JSON.parse(process.env.SERVER);
const waiting = [];
let free = settings.workers ?? Infinity;
let zero;

function begin() {
  zero = Number(fs.readFileSync(settings.zero, "utf8"));
  for (const [start, end] of settings.spells.filter(([, , factor]) => !factor)) {
    const block = () => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 1000 * (end - start));
    setTimeout(block, 1000 * (zero + start) - Date.now());
  }
}

function serviceTime() {
  const now = Date.now() / 1000 - zero;
  const spell = settings.spells.find(([start, end, factor]) => factor && start <= now && now < end);
  const normal = Math.sqrt(-2 * Math.log(1 - Math.random())) * Math.cos(2 * Math.PI * Math.random());
  return (spell?.[2] ?? 1) * settings.mean * Math.exp(settings.sigma * normal - settings.sigma ** 2 / 2);
}

function serveNext() {
  while (free > 0 && waiting.length) {
    const job = waiting.shift();
    if (job.left) continue;
    free -= 1;
    const timer = setTimeout(() => job.finish(), 1000 * serviceTime());
    job.finish = () => {
      clearTimeout(timer);
      job.finish = null;
      job.response.end("ok");
      free += 1;
      serveNext();
    };
  }
}

function handle(_, response) {
  if (zero === undefined) begin();
  const job = { response };
  if (settings.cancel) {
    response.on("close", () => {
      job.left = true;
      job.finish?.();
    });
  }
  waiting.push(job);
  serveNext();
}

http.createServer(handle).listen({ port: settings.port, host: "127.0.0.1", backlog: 4096 });
