// Written by `make constants` from l2box/constants.py, which explains each number.
#pragma once

namespace l2box {

constexpr int kEasyUsers = 16;
constexpr int kFeedbackInputs = 6;
constexpr int kRefinements = 3;
constexpr int kNoiseRounds = 6;
constexpr int kMaxPaths = 65536;
constexpr int kMaxPathEntries = 4194304;
constexpr int kPooledUsers = 4;
constexpr int kPooledPaths = 64;
constexpr int kWindow = 4;
constexpr int kFastWindow = 3;
constexpr int kExactSide = 8;
constexpr int kFewUsers = 16;
constexpr int kNarrowPaths = 16;
constexpr int kFewRestarts = 2;
constexpr int kMaxRestarts = 16;
constexpr int kCopies = 16;
constexpr int kHidden = 16;
constexpr int kFeatures = 17;

#ifdef L2BOX_REAL
namespace L2BOX_VARIANT {

constexpr L2BOX_REAL kLeastPower = 0.001;
constexpr L2BOX_REAL kMostPower = 1000.0;
constexpr L2BOX_REAL kMostNoise = 1e+20;
constexpr L2BOX_REAL kDoubleBelow = 0.0001;
constexpr L2BOX_REAL kReceivedShare = 16.0;
constexpr L2BOX_REAL kAsymmetry = 0.01;
constexpr L2BOX_REAL kMaxLlr = 1000000.0;
constexpr L2BOX_REAL kGuardRidge = 16.0;
constexpr L2BOX_REAL kLeastColumnEnergy = 1e-12;
constexpr L2BOX_REAL kWeightNoise = 0.5;
constexpr L2BOX_REAL kSettled = 0.001;
constexpr L2BOX_REAL kLeastVariance = 1e-06;
constexpr L2BOX_REAL kLeastSpread = 0.02;
constexpr L2BOX_REAL kMostVariance = 2.0;
constexpr L2BOX_REAL kMostNoiseStep = 100.0;
constexpr L2BOX_REAL kMargin = 14.0;
constexpr L2BOX_REAL kMaxPrior = 20.0;
constexpr L2BOX_REAL kTie = 0.0001;
constexpr L2BOX_REAL kExcluded = 1e+29;
constexpr L2BOX_REAL kLeastBelief = 1e-30;
constexpr L2BOX_REAL kChanceDeviations = 1.5;
constexpr L2BOX_REAL kNoiseShare = 0.5;
constexpr L2BOX_REAL kUnseenShare = 0.05;
constexpr L2BOX_REAL kMostExponent = 80.0;
constexpr L2BOX_REAL kLogisticScale = 1.7;
constexpr L2BOX_REAL kFailureOdds = 0.001;
constexpr L2BOX_REAL kSourceLimit = 40.0;
constexpr L2BOX_REAL kKnee = 4.0;

}  // namespace L2BOX_VARIANT
#endif

}  // namespace l2box
