// Runs one Prebid.js auction on each of several pages, in jsdom and with no network.
//
// Standard input is a list of pages, each {config, functions, units}. `functions` has the source of
// each entry of additionalSchemaFields. A unit is {code, floorMin, bids}, and each bid that the
// adapter "a" makes for it is {cpm, bidderCode}. Standard output has each page's auctionEnd event.
import { json } from 'node:stream/consumers';
import { openWindow } from './harness.mjs';

const events = [];
for (const { config, functions = {}, units } of await json(process.stdin)) {
  const { window, pbjs, own } = openWindow();
  const settings = own({ userSync: { syncEnabled: false }, ...config });
  settings.floors.additionalSchemaFields = own({});
  for (const [field, source] of Object.entries(functions)) {
    settings.floors.additionalSchemaFields[field] = window.eval(source);
  }
  pbjs.setConfig(settings);
  pbjs.registerBidAdapter(() => ({
    getSpec: () => ({}),
    callBids(requests, addBid, done) {
      for (const r of requests.bids) {
        r.getFloor?.();
        for (const [at, bid] of units.find((unit) => unit.code === r.adUnitCode).bids.entries()) {
          addBid(r.adUnitCode, Object.assign(own({ requestId: r.bidId, auctionId: r.auctionId,
            adUnitId: r.adUnitId, adUnitCode: r.adUnitCode, adId: `${r.bidId}-${at}`, bidder: 'a',
            bidderCode: 'a', currency: 'USD', mediaType: 'banner', width: 300, height: 250,
            ad: '<p></p>', ttl: 60, ...bid }), { getSize: () => '300x250' }));
        }
      }
      done.call(requests);
    },
  }), 'a');
  pbjs.onEvent('auctionEnd', (event) => events.push(JSON.parse(JSON.stringify(event))));
  const adUnits = own(units.map(({ code, floorMin }) => ({ code,
    mediaTypes: { banner: { sizes: [[300, 250]] } }, bids: [{ bidder: 'a', params: {} }],
    ortb2Imp: { ext: { prebid: { floors: { floorMin } } } } })));
  await pbjs.requestBids({ adUnits, timeout: 60000 });
  window.close();
}
process.stdout.write(JSON.stringify(events), () => process.exit(0));
