// Runs one Prebid.js auction for each probe, in jsdom and with no network.
//
// Standard input is {floors, functions, probes}. A probe has Prebid fields and the CPMs to bid.
// Standard output has, for each, the floor signalled, the bids accepted and the model drawn.
import { json } from "node:stream/consumers";
import { buildSync } from "esbuild";
import { JSDOM, VirtualConsole } from "jsdom";

const { probes, ...settings } = await json(process.stdin);
const [bundle] = buildSync({ entryPoints: ["page.js"], bundle: true, write: false }).outputFiles;

// Prebid reads the domain from the page's address, once.
const pages = new Map();

function pageAt(domain = "any-domain.test") {
  if (!pages.has(domain)) {
    const { window } = new JSDOM("", {
      url: `https://${domain}/`,
      runScripts: "outside-only",
      virtualConsole: new VirtualConsole(),
    });
    window.fetch = window.XMLHttpRequest = window.WebSocket = () => {
      console.error("the page tried to use the network");
      process.exit(1);
    };
    window.Math.random = repeatableRandom();
    window.eval(bundle.text);
    window.configure(JSON.stringify(settings));
    pages.set(domain, window);
  }
  return pages.get(domain);
}

// Park and Miller's generator, so that the draws of model groups and skips never vary.
function repeatableRandom() {
  let state = 12345;
  return () => (state = (state * 48271) % 2147483647) / 2147483647;
}

const outcomes = [];
for (const probe of probes) {
  outcomes.push(await pageAt(probe.domain).auction(JSON.stringify(probe)));
}
console.log(JSON.stringify(outcomes));
pages.forEach((window) => window.close());
