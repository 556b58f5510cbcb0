// A publisher's page: Prebid.js with its floors module, and bidders that answer from a script.
import pbjs from "prebid.js";
import "prebid.js/modules/priceFloors";

const registered = new Set();
let current;

function scriptedBidder() {
  return {
    getSpec: () => ({ supportedMediaTypes: ["banner", "video"] }),
    callBids(bidderRequest, addBidResponse, done) {
      const [request] = bidderRequest.bids;
      const { probe, seen } = current;
      const [width, height] = dimensions(probe);
      const asked = { currency: probe.currency, mediaType: "*", size: "*" };
      seen.signalled = request.getFloor?.(asked).floor ?? 0;
      seen.model = request.floorData?.modelVersion ?? null;
      seen.skipped = request.floorData?.skipped ?? true;
      for (const [index, cpm] of probe.bids.entries()) {
        addBidResponse(request.adUnitCode, {
          adId: `${request.bidId}-${index}`,
          adUnitId: request.adUnitId,
          auctionId: request.auctionId,
          requestId: request.bidId,
          bidderCode: request.bidder,
          mediaType: probe.mediaType,
          currency: probe.currency,
          cpm,
          width,
          height,
          getSize: () => probe.size,
          ttl: 300,
          ad: "an advert",
          vastUrl: "about:blank",
        });
      }
      done.call(bidderRequest);
    },
  };
}

function dimensions(probe) {
  return probe.size.split("x").map(Number);
}

function adUnit(probe) {
  const sizes = [dimensions(probe)];
  const formats = { banner: { sizes }, video: { playerSize: sizes, context: "instream" } };
  return {
    code: probe.adUnitCode,
    mediaTypes: { [probe.mediaType]: formats[probe.mediaType] },
    ortb2Imp: { ext: { data: { adserver: { name: "gam", adslot: probe.gptSlot } } } },
    bids: [{ bidder: probe.bidder, params: {} }],
  };
}

// `functions` has the source of each entry of additionalSchemaFields.
window.configure = (json) => {
  const { floors, functions } = JSON.parse(json);
  const additionalSchemaFields = Object.fromEntries(
    Object.entries(functions).map(([field, source]) => [field, window.eval(source)]),
  );
  pbjs.processQueue();
  pbjs.setConfig({
    userSync: { syncEnabled: false },
    floors: { additionalSchemaFields, data: floors },
  });
};

window.auction = async (json) => {
  const probe = {
    adUnitCode: "any-unit",
    size: "1x1",
    mediaType: "banner",
    bidder: "any-bidder",
    currency: "USD",
    bids: [],
    ...JSON.parse(json),
  };
  window.probe = probe;
  current = { probe, seen: {} };
  if (!registered.has(probe.bidder)) {
    registered.add(probe.bidder);
    pbjs.registerBidAdapter(scriptedBidder, probe.bidder);
  }
  const { bids } = await pbjs.requestBids({ adUnits: [adUnit(probe)], timeout: 60000 });
  const accepted = Object.values(bids ?? {}).flatMap((unit) => unit.bids.map((bid) => bid.cpm));
  return { ...current.seen, accepted };
};
