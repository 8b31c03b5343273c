ARG NODE_IMAGE=node:24-bookworm-slim

FROM ${NODE_IMAGE} AS dependencies
WORKDIR /app
COPY package.json package-lock.json ./
RUN npm ci --omit=dev --ignore-scripts --no-audit --no-fund --cache /tmp/npm && rm -r /tmp/npm

# The compiler alone, at the locked version: checking types is the linter's job, and needs every test dependency.
FROM ${NODE_IMAGE} AS build
WORKDIR /app
COPY package-lock.json /tmp/
RUN npm install --prefix /compiler --no-audit --no-fund \
  "typescript@$(node -p 'require("/tmp/package-lock.json").packages["node_modules/typescript"].version')"
COPY package.json tsconfig.json tsconfig.build.json ./
COPY src src
RUN /compiler/node_modules/.bin/tsc -p tsconfig.build.json --noCheck --declaration false --types "" \
  && chmod -R a+rX dist && chmod +x dist/cli/main.js

FROM dependencies
# The links in /node_modules let a worker in any folder import `paddock/worker` and `zod`.
RUN ln -s /app/dist/cli/main.js /usr/local/bin/paddock \
  && mkdir /node_modules && ln -s /app /node_modules/paddock && ln -s /app/node_modules/zod /node_modules/zod
COPY examples/expenses examples/expenses
COPY --from=build /app/dist dist
ENV NODE_ENV=production
USER 1000:1000
EXPOSE 8080
ENTRYPOINT ["paddock"]
