version: 2.1

jobs:
  ds000171:
    machine:
      image: ubuntu-2404:current
    resource_class: large
    steps:
      - checkout
      - run:
          name: Build the image
          command: docker build --tag jpji-bids .
      - restore_cache:
          key: ds000171-{{ checksum ".circleci/fetch.py" }}
      - run:
          name: Fetch four control and four MDD participants
          command: python3 .circleci/fetch.py ~/ds000171
      - save_cache:
          key: ds000171-{{ checksum ".circleci/fetch.py" }}
          paths:
            - ~/ds000171
      - run:
          name: Run both levels, read-only and offline
          command: |
            mkdir ~/output
            .circleci/analyse.sh /data /out \
              docker run --rm --read-only --network none --user "$(id -u):$(id -g)" \
              --volume ~/ds000171:/data:ro --volume ~/output:/out jpji-bids
      - run:
          name: Check the results
          command: |
            docker run --rm --read-only --network none --entrypoint python3 \
              --volume ~/output:/out:ro --volume "$PWD/.circleci:/scripts:ro" jpji-bids /scripts/check.py /out
      - run:
          name: Validate the output
          command: |
            python3 -m venv ~/validator
            ~/validator/bin/pip install --constraint requirements-dev.lock bids-validator-deno
            for folder in ~/output/*; do ~/validator/bin/bids-validator-deno "$folder"; done
      - store_artifacts:
          path: ~/output/by-subject/group
          destination: by-subject
      - store_artifacts:
          path: ~/output/by-condition/group
          destination: by-condition

workflows:
  test:
    jobs:
      - ds000171
