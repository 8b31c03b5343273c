/** Preloaded into a process: on SIGUSR2 it collects all garbage, and prints the bytes that are left. */
let asked = 0;

process.on("SIGUSR2", () => {
  globalThis.gc();
  const { heapUsed, external } = process.memoryUsage();
  console.log(`live heap ${++asked}: ${heapUsed + external}`);
});
